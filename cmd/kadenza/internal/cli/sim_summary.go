package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/experiment"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/report"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
)

// outputs is what sim and merge make of an experiment.
type outputs struct {
	*app
	report, csv string
}

func (o *outputs) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&o.report, "report", "", "write a self-contained HTML report to `FILE`")
	cmd.Flags().StringVar(&o.csv, "csv", "", "write a row for each call to `FILE`")
	o.addJSON(cmd)
}

func (o *outputs) check() error {
	if o.csv != "" && filepath.Clean(o.csv) == filepath.Clean(o.report) {
		return usagef("--report and --csv name one file")
	}
	return cmp.Or(checkReport(o.report), checkOutput(o.csv, "--csv", "a file of calls", experiment.CSVStart))
}

// summarize takes all runs in order. With eachAsJSON, --json prints them in place of their summary.
func (o *outputs) summarize(ctx context.Context, e *experiment.Experiment, runs iter.Seq[experiment.Outcome], eachAsJSON bool) error {
	summary := experiment.NewSummary(e, o.report != "")
	showProgress, clearProgress := o.progress()
	var failed int
	err := o.writeCSV(e, func(calls *experiment.CSV) (err error) {
		for run := range runs {
			clearProgress()
			summary.Add(run)
			if calls != nil {
				calls.Add(run)
			}
			if run.Failure != "" {
				failed++
			}
			err = cmp.Or(err, o.printRun(e, run, eachAsJSON))
			showProgress(float64(run.Run) / float64(e.Runs()))
		}
		clearProgress()
		return cmp.Or(ctx.Err(), err)
	})
	if err != nil {
		return err
	}
	if len(e.Vary) == 0 {
		o.printf("")
	}
	o.printTable(summary.Table())
	o.printf("\n%s", summary.Legend())
	o.printVerdicts(summary)
	o.printOrigin(e)
	if first, second, found := summary.Twins(); found {
		o.notef("%s", input.Printable(fmt.Sprintf("%s and %s ran exactly alike: what differs has no effect in this scenario.", first, second), false))
	}
	if !eachAsJSON {
		err = o.printJSON(summary.JSON())
	}
	if failed > 0 {
		err = fmt.Errorf("%d of %s failed", failed, words.Count(e.Runs(), map[bool]string{true: "seed", false: "run"}[len(e.Vary) == 0]))
	}
	return errors.Join(err, o.writeReport(o.report, func() report.Page { return report.OfExperiment(summary) }))
}

func (o *outputs) printVerdicts(summary *experiment.Summary) {
	verdicts, note := summary.Verdicts()
	if note == "" {
		return // the legend says that there is one seed
	}
	for _, v := range verdicts {
		o.printf("\n%s", input.Printable(strings.Join(append([]string{v.Headline + "."}, v.Differences...), "\n  "), true))
	}
	o.printf("")
}

func (o *outputs) printRun(e *experiment.Experiment, run experiment.Outcome, asJSON bool) error {
	command := commandAlone(e, run.Run)
	if run.Failure != "" {
		o.notef("%s", input.Printable(fmt.Sprintf("%s: %s\nTo reproduce it: %s", e.Describe(run.Run), run.Failure, command), true))
	}
	r := run.Result
	if r != nil && len(e.Vary) == 0 {
		s, recall, found := e.Scenario(run.Run), "-", "-"
		if s.Lookups > 0 {
			recall = fmt.Sprintf("%.4f", r.Recall)
		}
		if min(s.Records, s.Reads) > 0 {
			found = fmt.Sprintf("%.3f", r.Found)
		}
		o.printf("seed %-6d recall %s  found %s  trace %s", r.Seed, recall, found, input.Printable(r.TraceHash, false))
	}
	if r == nil || !asJSON {
		return nil
	}
	return o.printJSON(runJSON{r, e.Version, command, input.Encode(e.Scenario(run.Run))})
}

// commandAlone returns the command that shows one run of an experiment in full.
func commandAlone(e *experiment.Experiment, run uint64) string {
	variant, seed := e.Locate(run)
	command := e.Base
	for i, value := range e.Variants[variant].Values {
		command += " --set " + shellWord(e.Vary[i].Key+"="+value)
	}
	return fmt.Sprintf("%s --seed=%d", command, seed)
}

// printOrigin gives the whole scenario, as the built-in one that is most like it and all that differs.
func (o *outputs) printOrigin(e *experiment.Experiment) {
	o.printf("%s", input.Printable(fmt.Sprintf("Scenario %s\nVersion  %s\nRepeat   %s", e.Brief, e.Version, e.Command), true))
}

// writeCSV calls fill, with nil if there is no --csv. An earlier file is replaced only if all goes well.
func (o *outputs) writeCSV(e *experiment.Experiment, fill func(*experiment.CSV) error) error {
	if o.csv == "" {
		return fill(nil)
	}
	path := o.csv
	if !isPipe(path) {
		path += ".unfinished"
		defer func() { _ = os.Remove(path) }()
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	calls := experiment.NewCSV(file, e)
	err = cmp.Or(fill(calls), calls.Flush(), file.Close())
	if err == nil && path != o.csv {
		err = os.Rename(path, o.csv)
	}
	if err == nil {
		o.notef("The calls are in %s.", o.csv)
	}
	return err
}

func (a *app) mergeCommand() *cobra.Command {
	o := &outputs{app: a}
	cmd := &cobra.Command{
		Use: "merge [FILE]...", Short: "Sum up the runs of an experiment that were made one by one",
		Long: "Sum up the output of the commands that `kadenza sim --print-runs` prints, into the table, page and CSV that\n" +
			"sim itself would make. With no FILE, or -, it reads standard input. A missing run is named with its command.",
		Example: "  kadenza merge slurm-*.out --report r.html --csv r.csv",
		RunE: func(cmd *cobra.Command, args []string) error {
			args, ok := orStandardInput(args)
			if !ok {
				return usagef("want files of parts as arguments, or parts on standard input")
			}
			if err := o.check(); err != nil {
				return err
			}
			var parts experiment.Parts
			if err := interruptibly(cmd.Context(), func() error { return readParts(&parts, args) }); err != nil {
				return err
			}
			for _, note := range parts.Notes {
				a.notef("%s", input.Printable(note, false))
			}
			runs, err := parts.All()
			if err != nil {
				return usageError{err}
			}
			return o.summarize(cmd.Context(), parts.Experiment, runs, false)
		},
	}
	o.addFlags(cmd)
	addTimeout(cmd, 0)
	return cmd
}

func readParts(parts *experiment.Parts, paths []string) (err error) {
	for _, path := range paths {
		name, file := "standard input", io.ReadCloser(os.Stdin)
		if path != "-" {
			name = path
			file, err = os.Open(path)
		}
		if err == nil {
			err = cmp.Or(parts.Read(name, file), file.Close())
		}
		if err != nil {
			return err
		}
	}
	return nil
}
