package api

import (
	"slices"
	"sync"
	"time"

	"github.com/kadenza-dht/kadenza/internal/journal/trace"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// recentCalls is how many calls the page remembers.
const recentCalls = 200

// Calls holds a node's last calls, for its page.
type Calls struct {
	mu     sync.Mutex
	traces []*sim.Trace
}

// Begin adds a call. It is for [trace.NewContext].
func (c *Calls) Begin() trace.Follower {
	t := new(sim.Trace)
	follow := t.Follower()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.traces = append(c.traces[max(len(c.traces)+1-recentCalls, 0):], t)
	return func(at time.Duration, ev *kadt.Event, cmd *kadt.Command) {
		c.mu.Lock()
		defer c.mu.Unlock()
		follow(at, ev, cmd)
	}
}

// returned gives copies of the calls that have returned, oldest first.
func (c *Calls) returned() (traces []sim.Trace) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range c.traces {
		if t.Returned {
			copied := *t
			copied.Exchanges, copied.Providers = slices.Clone(t.Exchanges), slices.Clone(t.Providers)
			traces = append(traces, copied)
		}
	}
	return traces
}
