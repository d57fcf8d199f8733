package experiment

import (
	"context"
	"iter"

	"github.com/kadenza-dht/kadenza/sim"
)

// Outcome is what has come of a run.
type Outcome struct {
	Run uint64 `json:"run"`
	// Result is nil if the run broke off. Failure says why, or how it fell short.
	Result  *sim.Result `json:"result"`
	Calls   []sim.Call  `json:"calls"`
	Failure string      `json:"failure,omitempty"`
}

// Play makes one run on some cores.
func (e *Experiment) Play(ctx context.Context, run uint64, cores int) Outcome {
	scenario := e.Scenario(run)
	scenario.Cores = cores
	result, err := sim.Run(ctx, scenario)
	o := Outcome{Run: run, Result: result}
	if err != nil {
		o.Failure = err.Error()
	}
	if result != nil {
		o.Calls = result.Calls
	}
	return o
}

// PlayAll makes some runs at once, and yields them in order until ctx ends.
func (e *Experiment) PlayAll(ctx context.Context, atOnce, cores int) iter.Seq[Outcome] {
	return func(yield func(Outcome) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		// The queue keeps the order, and lets quick runs get some way ahead of a slow one.
		queue, slots := make(chan chan Outcome, 8*atOnce), make(chan struct{}, atOnce)
		go func() {
			defer close(queue)
			for run := uint64(1); ctx.Err() == nil && run <= e.Runs(); run++ {
				done := make(chan Outcome, 1)
				slots <- struct{}{}
				queue <- done
				go func() {
					done <- e.Play(ctx, run, max(cores/atOnce, 1))
					<-slots
				}()
			}
		}()
		for done := range queue {
			if o := <-done; ctx.Err() != nil || !yield(o) {
				cancel()
			}
		}
	}
}
