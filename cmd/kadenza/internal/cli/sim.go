package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/report"
	"github.com/kadenza-dht/kadenza/sim"
)

// simulation is the sim command.
type simulation struct {
	*app
	// flags holds the values of the flags that override the scenario.
	flags                  sim.Scenario
	seeds, report, journal string
	// command is the command line without its seed.
	command string
}

func (a *app) simCommand() *cobra.Command {
	s := &simulation{app: a}
	var names []string
	for _, builtIn := range sim.Scenarios() {
		names = append(names, builtIn.Name)
	}
	cmd := &cobra.Command{
		Use: "sim [SCENARIO]", Short: "Simulate a swarm in virtual time",
		Long: "Run the production core by the thousand in virtual time. The same seed gives the same run.\n" +
			"SCENARIO is a YAML or JSON file, or one of: " + strings.Join(names, ", ") + ". The default is amino.\n" +
			"A flag that is not given keeps the scenario's value.",
		Example: "  kadenza sim churn --report churn.html\n  kadenza sim ideal --nodes 100000 --no-upkeep --json\n" +
			"  kadenza sim --nodes 200 --seeds 1..50 --min-recall 0.95",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: cobra.FixedCompletions(names, cobra.ShellCompDirectiveDefault),
		RunE:              s.run,
	}
	flags := cmd.Flags()
	flags.IntVar(&s.flags.Nodes, "nodes", 0, "the number of servers")
	flags.Uint64Var(&s.flags.Seed, "seed", 1, "the seed")
	flags.DurationVar(&s.flags.Duration, "duration", 0, "the virtual time to run for")
	flags.IntVar(&s.flags.Lookups, "lookups", 0, "the number of lookups, spread over the duration")
	flags.BoolVar(&s.flags.NoUpkeep, "no-upkeep", false, "do not refresh or probe converged tables, which lets a million nodes fit")
	flags.IntVar(&s.flags.Config.Paths, "paths", 0, "the number of disjoint paths of each lookup")
	flags.Float64Var(&s.flags.MinRecall, "min-recall", 0, "fail a run whose recall is below this")
	flags.StringVar(&s.seeds, "seeds", "", "run each seed of the range `A..B`, on all cores; --json then prints a line for each")
	flags.StringVar(&s.report, "report", "", "write a self-contained HTML report to `FILE`")
	flags.StringVar(&s.journal, "journal", "", "write one node's journal to `FILE`, for replay")
	flags.IntVar(&s.flags.JournalNode, "journal-node", 0, "the number of that node; 0 makes the first call of each kind")
	a.addJSON(cmd)
	addTimeout(cmd, 0)
	return cmd
}

func (s *simulation) run(cmd *cobra.Command, args []string) error {
	name := append(args, sim.Scenarios()[0].Name)[0]
	scenario, err := loadScenario(name)
	if err != nil {
		return usageError{err}
	}
	s.command = "kadenza sim " + shellWord(name)
	// A built-in scenario's faults keep their place in a longer or shorter run.
	if _, err := input.BuiltIn(name); err == nil && s.flags.Duration >= time.Second {
		stretch := float64(s.flags.Duration) / float64(scenario.Duration)
		for i, f := range scenario.Faults {
			scenario.Faults[i].At, scenario.Faults[i].For = time.Duration(stretch*float64(f.At)), time.Duration(stretch*float64(f.For))
		}
	}
	cmd.Flags().Visit(func(f *pflag.Flag) {
		if set := s.overrides(&scenario)[f.Name]; set != nil {
			set()
			if f.Name != "seed" && f.Name != "journal-node" {
				s.command += fmt.Sprintf(" --%s=%s", f.Name, f.Value)
			}
		}
	})
	if err := s.check(cmd, scenario); err != nil {
		return err
	}
	if s.seeds == "" {
		return s.runOne(cmd.Context(), scenario)
	}
	if cmd.Flags().Changed("seed") || s.report != "" || s.journal != "" {
		return usagef("--seeds runs many seeds: --seed, --report and --journal are for one")
	}
	return s.runRange(cmd.Context(), scenario)
}

// check names flags in place of fields: a file has been checked by now.
func (s *simulation) check(cmd *cobra.Command, scenario sim.Scenario) error {
	if err := scenario.Validate(); err != nil {
		return usagef("%s", strings.NewReplacer("Nodes is", "--nodes is", "Duration is", "--duration is", "Lookups is", "--lookups is",
			"Paths is", "--paths is", "MinRecall", "--min-recall", "JournalNode", "--journal-node").Replace(err.Error()))
	}
	if cmd.Flags().Changed("journal-node") && s.journal == "" {
		return usagef("--journal-node needs --journal")
	}
	for _, fault := range scenario.Faults {
		if fault.At >= scenario.Duration {
			s.notef("The %s at %v never happens: the run ends at %v.", fault.Kind, fault.At, scenario.Duration)
		}
	}
	return nil
}

func (s *simulation) overrides(to *sim.Scenario) map[string]func() {
	from := &s.flags
	return map[string]func(){
		"nodes": func() { to.Nodes = from.Nodes }, "seed": func() { to.Seed = from.Seed },
		"duration": func() { to.Duration = from.Duration }, "lookups": func() { to.Lookups = from.Lookups },
		"no-upkeep": func() { to.NoUpkeep = from.NoUpkeep }, "paths": func() { to.Config.Paths = from.Config.Paths },
		"min-recall": func() { to.MinRecall = from.MinRecall }, "journal-node": func() { to.JournalNode = from.JournalNode },
	}
}

func loadScenario(name string) (sim.Scenario, error) {
	scenario, builtInErr := input.BuiltIn(name)
	if builtInErr == nil {
		return scenario, nil
	}
	file, err := os.Open(name)
	if errors.Is(err, os.ErrNotExist) {
		return scenario, fmt.Errorf("%w; nor is there a file of that name", builtInErr)
	} else if err != nil {
		return scenario, err
	}
	defer func() { _ = file.Close() }()
	return input.Scenario(name, file)
}

func (s *simulation) reproduce(seed uint64) string {
	return fmt.Sprintf("%s --seed=%d", s.command, seed)
}

func (s *simulation) runOne(ctx context.Context, scenario sim.Scenario) (err error) {
	if err := checkReport(s.report); err != nil {
		return err
	}
	command := s.reproduce(scenario.Seed)
	if s.journal != "" {
		file, createErr := createJournal(s.journal)
		if createErr != nil {
			return createErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		scenario.Journal = file
	}
	var clearProgress func()
	scenario.Progress, clearProgress = s.progress()
	result, err := sim.Run(ctx, scenario)
	clearProgress()
	if errors.Is(err, sim.ErrFailed) {
		err = fmt.Errorf("%w\nTo reproduce it: %s", err, command)
	}
	if result == nil {
		return err
	}
	s.printResult(result)
	return errors.Join(err, s.printJSON(result), s.writeReport(s.report, func() report.Page { return report.OfRun(result, command) }))
}

// progress shows a line on a terminal, once a run has taken a second.
func (s *simulation) progress() (show func(float64), erase func()) {
	file, ok := s.stderr.(*os.File)
	if !ok || !term.IsTerminal(int(file.Fd())) {
		return nil, func() {}
	}
	start, shown := time.Now(), time.Now().Add(time.Second)
	return func(done float64) {
			if time.Since(shown) > 200*time.Millisecond {
				shown = time.Now()
				left := time.Duration(float64(time.Since(start)) * (1 - done) / done).Round(time.Second)
				_, _ = fmt.Fprintf(file, "\r\x1b[K%3.0f%% done, about %v left", 100*done, left)
			}
		}, func() {
			_, _ = fmt.Fprint(file, "\r\x1b[K")
		}
}

func (s *simulation) runRange(ctx context.Context, scenario sim.Scenario) error {
	from, to, _ := strings.Cut(s.seeds, "..")
	first, firstErr := strconv.ParseUint(from, 10, 63)
	last, lastErr := strconv.ParseUint(to, 10, 63)
	if firstErr != nil || lastErr != nil || last < first {
		return usagef("--seeds is %.40q: want a range such as 1..100, which includes both ends", s.seeds)
	}
	type outcome struct {
		result *sim.Result
		err    error
	}
	// The queue keeps the output in order, and its size bounds the runs at once.
	queue := make(chan chan outcome, runtime.GOMAXPROCS(0)-1)
	go func() {
		defer close(queue)
		for seed := first; ctx.Err() == nil && seed <= last; seed++ {
			run, done := scenario, make(chan outcome, 1)
			run.Seed = seed
			queue <- done
			go func() {
				result, err := sim.Run(ctx, run)
				done <- outcome{result, err}
			}()
		}
	}()
	seed := first
	var failed, all int
	var printErr error
	for done := range queue {
		o := <-done
		if o.result != nil {
			s.printf("seed %-6d recall %.4f  found %.3f  trace %s", seed, o.result.Recall, o.result.Found, o.result.TraceHash)
			printErr = errors.Join(printErr, s.printJSON(o.result))
		}
		if o.err != nil && ctx.Err() == nil {
			failed++
			s.notef("seed %d: %v\nTo reproduce it: %s", seed, o.err, s.reproduce(seed))
		}
		seed, all = seed+1, all+1
	}
	if failed > 0 {
		return fmt.Errorf("%d of %d seeds failed", failed, all)
	}
	return errors.Join(ctx.Err(), printErr)
}

func (s *simulation) printResult(r *sim.Result) {
	s.printf("%s: %d servers for %v, seed %d, trace %s", input.Printable(r.Scenario, false), r.Nodes, time.Duration(r.Seconds*float64(time.Second)), r.Seed, r.TraceHash)
	s.printOperations(r.Operations)
	end := r.Timeline[len(r.Timeline)-1]
	if r.Operations["closest"].Count > 0 {
		s.printf("Recall   %.4f of the true closest servers; %.1f%% of lookups reached the closest honest one", r.Recall, 100*r.ReachedClosest)
	}
	if r.Operations["provide"].Count > 0 {
		s.printf("Records  %.1f%% of reads found the provider; %.1f%% of records survive, on %.1f servers each", 100*r.Found, 100*end.Surviving, end.Holders)
	}
	s.printf("Tables   %.0f peers each, %.1f%% of them dead and %.1f%% hostile; %.1f%% of nearest neighbours known", end.TableSize, 100*end.Stale, 100*end.Hostile, 100*end.Neighbours)
	s.printf("Traffic  %d requests, upkeep included, in %d steps", r.Requests, r.Steps)
}
