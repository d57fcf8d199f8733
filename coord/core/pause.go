package core

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// pause ends all operations but the watches. Upkeep gets no tick until the node resumes, and its requests wait.
func (c *Core) pause() {
	if c.paused {
		return
	}
	c.paused = true
	for _, p := range c.operations.all() {
		switch {
		case p.done:
		case p.watches() && p.machine == nil:
			c.operations.waiting = slices.DeleteFunc(c.operations.waiting, func(other *process) bool { return other == p })
			c.launch(p)
		case !p.watches():
			c.finish(p, &kadt.Result{Err: kadt.ErrPaused})
		}
	}
	for _, p := range c.operations.watches {
		c.feed(p, &kadt.Event{Kind: kadt.Pause})
	}
	c.out = c.sends.Step(c.now, kadt.Event{Kind: kadt.Pause}, c.out)
	c.feed(&c.upkeep[mode], &kadt.Event{Kind: kadt.Pause})
}

// resume goes on with upkeep.
func (c *Core) resume() {
	if !c.paused {
		return
	}
	c.paused = false
	c.out = c.sends.Step(c.now, kadt.Event{Kind: kadt.Resume}, c.out)
	c.out = c.sends.Step(c.now, kadt.Event{Kind: kadt.Tick}, c.out)
	c.feed(&c.upkeep[mode], &kadt.Event{Kind: kadt.Resume})
	c.feed(&c.upkeep[resting], &kadt.Event{Kind: kadt.Resume})
	c.tellSweep()
	c.tellWatches(kadt.Resume)
	if c.mode.Serving() {
		c.rejoin()
	}
}

// setMode ignores a mode that [New] would not have taken.
func (c *Core) setMode(to kadt.Mode) {
	valid := to == kadt.ModeClient || ((to == kadt.ModeServer || to == kadt.ModeAuto) && c.params.Swarm.Worked(c.self.Key))
	if !valid {
		return
	}
	c.params.Swarm.Mode = to
	served := c.mode.Serving()
	c.feed(&c.upkeep[mode], &kadt.Event{Kind: kadt.SetMode, Mode: to})
	if c.mode.Serving() && !served {
		c.rejoin()
	}
}

// rejoin is for a server that has just begun to serve again, and that the others have dropped.
func (c *Core) rejoin() {
	c.book.ForgetClients(c.now)
	c.broadcast(&kadt.Event{Kind: kadt.Rejoin})
}
