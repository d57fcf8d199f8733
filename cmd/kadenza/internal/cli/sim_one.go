package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/experiment"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/report"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/sim"
)

// runJSON is a run with where it has come from.
type runJSON struct {
	*sim.Result
	Version  string          `json:"version"`
	Command  string          `json:"command"`
	Settings json.RawMessage `json:"settings"`
}

// runOne plays an experiment of one run, and shows it in full.
func (s *simulation) runOne(ctx context.Context, e *experiment.Experiment, cores int) (err error) {
	scenario := e.Scenario(1)
	scenario.Cores, scenario.JournalNode = cores, s.journalNode
	if scenario.Validate() != nil {
		return usagef("--journal-node is %d: want the number of a node, from 0", s.journalNode)
	}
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
		err = fmt.Errorf("%w\nTo reproduce it: %s", err, e.Command)
	}
	if result == nil {
		return err
	}
	s.printResult(&scenario, result)
	s.printOrigin(e)
	return errors.Join(err, s.printJSON(runJSON{result, e.Version, e.Command, e.Settings}),
		s.writeCSV(e, func(calls *experiment.CSV) error {
			if calls != nil {
				calls.Add(experiment.Outcome{Run: 1, Result: result, Calls: result.Calls})
			}
			return nil
		}),
		s.writeReport(s.report, func() report.Page { return report.OfRun(e, result) }))
}

// progress shows a line on a terminal, once the work has taken a second.
func (a *app) progress() (show func(float64), erase func()) {
	if !isTerminal(a.stderr) {
		return func(float64) {}, func() {}
	}
	start, shown := time.Now(), time.Now().Add(time.Second)
	return func(done float64) {
			if time.Since(shown) > 200*time.Millisecond {
				shown = time.Now()
				left := time.Duration(float64(time.Since(start)) * (1 - done) / done).Round(time.Second)
				_, _ = fmt.Fprintf(a.stderr, "\r\x1b[K%3.0f%% done, about %v left", 100*done, left)
			}
		}, func() {
			_, _ = fmt.Fprint(a.stderr, "\r\x1b[K")
		}
}

func (s *simulation) printResult(scenario *sim.Scenario, r *sim.Result) {
	s.printf("%s: %s for %v, seed %d, trace %s", input.Printable(r.Scenario, false), words.Count(r.Nodes, "server"), scenario.Duration, r.Seed, r.TraceHash)
	s.printOperations(r.Operations)
	end := r.Timeline[len(r.Timeline)-1]
	if scenario.Lookups > 0 {
		s.printf("Recall   %.4f of the true closest servers; %.1f%% of lookups reached the closest honest one", r.Recall, 100*r.ReachedClosest)
	}
	if scenario.Records > 0 {
		s.printf("Records  %.1f%% of reads found the %s; %.1f%% of records survive, on %.1f servers each",
			100*r.Found, map[bool]string{true: "value", false: "provider"}[scenario.ValueSize > 0], 100*end.Surviving, end.Holders)
	}
	if scenario.KeptKeys > 0 {
		s.printf("Kept     %.1f%% of %s announced", 100*end.Announced, words.Count(scenario.KeptKeys, "key"))
	}
	s.printf("Tables   %.0f peers each, %.1f%% of them dead (%.1f%% in near buckets) and %.1f%% hostile; %.1f%% of nearest neighbours known",
		end.TableSize, 100*end.Stale, 100*end.StaleNear, 100*end.Hostile, 100*end.Neighbours)
	s.printf("Traffic  %d requests, upkeep included, in %d steps; %.0f MB", r.Requests, r.Steps, float64(r.Bytes)/1e6)
}
