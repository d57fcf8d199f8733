package query

import (
	"time"

	"github.com/kadenza-dht/kadenza/internal/upkeep/republish"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Sweep is the machine with which a core keeps its keys published, for a driver that runs one by
// itself. It loads the keys from the driver's store a page at a time, and asks for the operations
// that write them.
type Sweep struct{ sweep republish.Sweep }

// NewSweep returns a sweep that rests until it is told of keys. size estimates the swarm, and is
// zero while the node has not joined.
func NewSweep(cfg *kadt.Config, size func() float64) *Sweep {
	return &Sweep{*republish.NewSweep(cfg, size)}
}

// Step implements [kadt.Machine].
func (s *Sweep) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	return s.sweep.Step(now, ev, out)
}

// Deadline implements [kadt.Machine].
func (s *Sweep) Deadline() (kadt.Time, bool) { return s.sweep.Deadline() }

// Behind is how far republishing lags. It is zero while that is within a sixteenth of the interval.
func (s *Sweep) Behind(now kadt.Time) time.Duration { return s.sweep.Behind(now) }

// Trouble says why keys have last fallen short. It is nil once they have all been published.
func (s *Sweep) Trouble() error { return s.sweep.Trouble() }
