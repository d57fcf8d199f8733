package core

import (
	"github.com/kadenza-dht/kadenza/internal/watch"
	"github.com/kadenza-dht/kadenza/kadt"
)

// A watch is an operation of the driver's that lasts until it is canceled. It outlives a pause and the loss of the
// swarm, and keeps no client from resting.

func (p *process) watches() bool {
	return p.Task != nil && (p.Task.Kind == kadt.TaskWatchValue || p.Task.Kind == kadt.TaskWatchProviders)
}

func (c *Core) newWatch(p *process) kadt.Machine {
	p.Awaited, p.RetryUntil = false, 0
	c.operations.watches = append(c.operations.watches, p)
	return watch.New(c.now, p.Task, watch.Params{
		Self: c.self.Key, Swarm: &c.params.Swarm, Config: &c.params.Config, Salt: c.rng.Uint64(), Holding: c.sends.Holding,
	})
}

func (c *Core) tellWatches(kind kadt.EventKind) {
	for _, p := range c.operations.watches {
		p.Post(kadt.Event{Kind: kind})
	}
}
