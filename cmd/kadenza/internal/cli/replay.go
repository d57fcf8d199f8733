package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/report"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

func (a *app) replayCommand() *cobra.Command {
	var reportFile string
	var explain uint64
	var list bool
	cmd := &cobra.Command{
		Use: "replay FILE", Short: "Run a journal through a fresh core, and check that it does the same",
		Long: "Run a journal from serve --journal or sim --journal through a fresh core, and check that the\n" +
			"commands are identical. It fails, naming the first difference, if they are not.\n" +
			"A journal that another version recorded is expected to differ. Its calls are still listed and explained.",
		Example: "  kadenza replay node.journal --list\n  kadenza replay node.journal --explain 7 --report node.html",
		Args:    oneArgument("the journal"),
		RunE: func(_ *cobra.Command, args []string) error {
			if err := checkReport(reportFile); err != nil {
				return err
			}
			file, err := os.Open(args[0])
			if err != nil {
				return usageError{err}
			}
			defer func() { _ = file.Close() }()
			r, err := sim.Replay(file)
			if err != nil {
				return usagef("%s: %w", args[0], err)
			}
			err = replayFailure(r, list || explain != 0 || reportFile != "")
			all := slices.Concat(r.Traces, r.Chores)
			slices.SortStableFunc(all, func(a, b sim.Trace) int { return cmp.Compare(a.Began, b.Began) })
			var listed []sim.Trace
			if list {
				listed = all
			}
			a.printReplay(r, listed)
			var explained *sim.Trace
			if i := slices.IndexFunc(all, func(t sim.Trace) bool { return t.Op == kadt.OpID(explain) }); i >= 0 {
				explained = &all[i]
				a.explain(explained)
			} else if explain != 0 {
				return errors.Join(err, usagef("the journal has no operation %d: --list shows its %d", explain, len(all)))
			}
			return errors.Join(err, a.printJSON(replayJSON(r, listed, explained)), a.writeReport(reportFile, func() report.Page { return report.OfReplay(r, explained) }))
		},
	}
	cmd.Flags().BoolVar(&list, "list", false, "list the calls, upkeep and republishing, with their numbers")
	cmd.Flags().Uint64Var(&explain, "explain", 0, "show operation `N` step by step")
	cmd.Flags().StringVar(&reportFile, "report", "", "write a self-contained HTML report to `FILE`")
	a.addJSON(cmd)
	return cmd
}

// replayFailure returns the error for the exit code. Whoever asks about the calls of
// another version's journal gets what they asked for, although the replay differs.
func replayFailure(r *sim.Replayed, askedAboutCalls bool) error {
	switch {
	case !r.Identical && !r.OtherVersion:
		return fmt.Errorf("the replay differs at %s", r.Difference)
	case r.Damaged:
		return fmt.Errorf("the journal is damaged after step %d", r.Steps)
	case !r.Identical && !askedAboutCalls:
		return fmt.Errorf("another version recorded the journal, and only that one can check it; --list and --explain still work (the replay differs at %s)", r.Difference)
	default:
		return nil
	}
}

func (a *app) printReplay(r *sim.Replayed, listed []sim.Trace) {
	if r.OtherVersion {
		a.printf("Another version of Kadenza recorded this journal. Its calls are shown as they were recorded.")
	}
	verdict := "The commands differ over"
	if r.Identical {
		verdict = "The commands are identical over"
	} else if r.OtherVersion {
		verdict = "It has"
	}
	a.printf("%s %s and %.1f s of %s in %s.", verdict, words.Count(r.Steps, "step"), r.Seconds, r.Self, r.Swarm)
	if r.Ending != "" && !r.Complete {
		a.printf("That is as far as the journal goes: it ends because %s.", r.Ending)
	}
	a.printOperations(r.Operations)
	if len(r.Chores) > 0 {
		a.printTable(report.ChoreTable(r.Chores))
		a.printf("")
	}
	for i := range listed {
		a.printf("%s", summary(&listed[i]))
	}
}

func summary(t *sim.Trace) string {
	return fmt.Sprintf("operation %d at %v: %s", t.Op, t.Began.Round(time.Millisecond), input.Printable(report.Describe(t), false))
}

// storyLine is one moment of an operation.
type storyLine struct {
	Millis float64 `json:"ms"`
	What   string  `json:"what"`
}

func story(t *sim.Trace) (lines []storyLine) {
	add := func(at time.Duration, format string, args ...any) {
		lines = append(lines, storyLine{float64(at.Microseconds()) / 1000, fmt.Sprintf(format, args...)})
	}
	outcome := func(e sim.Exchange) {
		if took := (e.Ended - e.Sent).Round(100 * time.Microsecond); e.Outcome == "replied" {
			add(e.Ended, "%s replied to %s after %v, naming %s", short(e.Peer), e.Request, took, words.Count(e.Referrals, "peer"))
		} else if e.Outcome != "" {
			add(e.Ended, "%s failed after %v: %s", short(e.Peer), took, e.Outcome)
		}
	}
	// At one instant, an outcome comes before the requests that it led to, and after its own.
	for _, e := range t.Exchanges {
		if e.Ended != e.Sent {
			outcome(e)
		}
	}
	for _, e := range t.Exchanges {
		if t.Target.Preimage == "" {
			add(e.Sent, "send %s to %s", e.Request, short(e.Peer))
		} else {
			add(e.Sent, "send %s to %s, which shares %s with the key", e.Request, short(e.Peer), words.Count(e.Shared, "bit"))
		}
		if e.Ended == e.Sent {
			outcome(e)
		}
	}
	if t.FirstFound > 0 {
		add(t.FirstFound, "the first result goes to the caller")
	}
	if t.Returned && t.Purpose == "" {
		add(t.Latency, "the call returns")
	}
	slices.SortStableFunc(lines, func(a, b storyLine) int { return cmp.Compare(a.Millis, b.Millis) })
	return lines
}

func (a *app) explain(t *sim.Trace) {
	a.printf("%s", summary(t))
	for _, line := range story(t) {
		a.printf("%10.1f ms  %s", line.Millis, line.What)
	}
}

type replayedJSON struct {
	*sim.Replayed
	List      []listedJSON `json:"list,omitempty"`
	Explained []storyLine  `json:"explained,omitempty"`
}

type listedJSON struct {
	Operation kadt.OpID `json:"operation"`
	Seconds   float64   `json:"seconds"`
	// Purpose is "call", or what the node did by itself.
	Purpose  string `json:"purpose"`
	Requests int    `json:"requests"`
	What     string `json:"what"`
}

func replayJSON(r *sim.Replayed, listed []sim.Trace, explained *sim.Trace) replayedJSON {
	all := replayedJSON{Replayed: r}
	for _, t := range listed {
		all.List = append(all.List, listedJSON{t.Op, t.Began.Seconds(), cmp.Or(t.Purpose, "call"), len(t.Exchanges), report.Describe(&t)})
	}
	if explained != nil {
		all.Explained = story(explained)
	}
	return all
}
