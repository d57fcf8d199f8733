package coord

import (
	"fmt"
	"io"
	"slices"

	"github.com/kadenza-dht/kadenza/internal/journal"
	"github.com/kadenza-dht/kadenza/kadt"
)

// journalBacklog bounds the steps that wait to be written.
const journalBacklog = 1 << 14

// WithJournal records the node's seed, configuration and events in out, for
// `kadenza replay`. A replay starts from the beginning, so recording stops for
// good at limit bytes, or if out cannot keep up; the node never waits for it.
// The journal holds the keys, values and peers that the node saw, but no private
// key. The caller closes out after the node.
func WithJournal(out io.Writer, limit int64) Option {
	return func(s *settings) error {
		if limit < journal.MinLimit {
			return fmt.Errorf("WithJournal: the limit is %d bytes: want %d or more", limit, journal.MinLimit)
		}
		s.journal, s.journalLimit = out, limit
		return required("WithJournal", "a writer", out == nil)
	}
}

// recorder passes the actor's steps to the goroutine that writes them. Events and
// commands point only at what never changes.
type recorder struct {
	// steps is nil when there is no journal, or no longer one.
	steps  chan recordedStep
	ending journal.Ending
}

type recordedStep struct {
	now      kadt.Time
	event    kadt.Event
	commands []kadt.Command
}

func (r *recorder) record(now kadt.Time, ev *kadt.Event, commands []kadt.Command) {
	if r.steps == nil {
		return
	}
	select {
	case r.steps <- recordedStep{now, *ev, slices.Clone(commands)}:
	default:
		r.end(journal.Behind)
	}
}

func (r *recorder) end(why journal.Ending) {
	if r.steps != nil {
		r.ending = why
		close(r.steps)
		r.steps = nil
	}
}

func (c *Coordinator) startJournal(w *journal.Writer) {
	r, steps := &c.actor.recorder, make(chan recordedStep, journalBacklog)
	r.steps = steps
	c.running.Go(func() {
		var err error
		open := true
		for step := range steps {
			if !open {
				continue
			}
			// Flushing whenever there is a pause leaves little for a crash to lose.
			open = w.Step(step.now, &step.event, step.commands)
			if !open || len(steps) == 0 {
				err = w.Flush()
			}
			if err != nil {
				open = false
				c.logger.Warn("the journal has stopped", "error", err)
			} else if !open {
				c.logger.Info("the journal has stopped", "reason", journal.Full.String())
			}
		}
		if !open {
			return
		}
		w.End(r.ending)
		if err := w.Flush(); err != nil || r.ending != journal.Closed {
			c.logger.Warn("the journal has stopped", "reason", r.ending.String(), "error", err)
		}
	})
}
