package core

import "github.com/kadenza-dht/kadenza/kadt"

// observe takes what the host says about a peer.
func (c *Core) observe(ev *kadt.Event) {
	key := ev.Peer.Key()
	if ev.Kind != kadt.Heard {
		c.book.Observe(c.now, ev)
	}
	if ev.IsServer() {
		c.join.serverSeen()
	}
	if c.rest.Wants(ev) {
		c.upkeep[resting].Post(*ev)
	}
	if c.withdrawals.Wants(ev) {
		c.upkeep[withdrawing].Post(*ev)
	}
	switch ev.Kind {
	case kadt.Heard:
		c.feed(&c.upkeep[probe], ev)
		c.out = c.sends.Step(c.now, *ev, c.out)
		// A server that was turned away, or missed its check, gets another try.
		inQuestion := !c.seated(key) || c.table.Snapshot().Undialable(key)
		if inQuestion && !c.sends.Wanted(key) {
			c.introduce(key)
		}
	case kadt.Identified:
		// A request that is on its way may do as the check that admission would send.
		later := ev.IsServer() && c.sends.Asking(key) && !c.seated(key)
		c.book.SetUnintroduced(key, later)
		if !later {
			c.upkeep[admission].Post(kadt.NewIdentified(ev.Peer, ev.IsServer(), ev.Inbound))
		}
	default:
		c.out = c.sends.Step(c.now, *ev, c.out)
	}
}

// overhear shows the machines that keep the table the outcome of anybody's request.
func (c *Core) overhear(ev kadt.Event, showsHealth bool) {
	if showsHealth {
		c.upkeep[admission].Post(ev)
		c.upkeep[probe].Post(ev)
	}
	if c.rest.Wants(&ev) {
		c.upkeep[resting].Post(ev)
	}
	// Admission decides on the answer to a FIND_NODE, or on a failure. After any other outcome
	// it has to ask the peer itself.
	decides := ev.Kind == kadt.Failed || (showsHealth && ev.Request.Type == kadt.FindNode)
	key := ev.Peer.Key()
	wasDue := c.book.SetUnintroduced(key, false)
	if wasDue && !decides {
		c.introduce(key)
	}
}

// introduce shows admission what a connected server has said of itself.
func (c *Core) introduce(key kadt.Key) {
	if server, ok := c.book.Server(key); ok {
		c.upkeep[admission].Post(server)
	}
}

// followLink wakes the operations when the state of our link changes, which they may be waiting for.
func (c *Core) followLink() {
	if changes := c.book.Link.Changes(); changes != c.linkChanges {
		c.linkChanges = changes
		for _, p := range c.operations.timers {
			p.Post(kadt.Event{Kind: kadt.Tick})
		}
	}
}

func (c *Core) seated(key kadt.Key) bool {
	_, ok := c.table.GetNode(key)
	return ok
}
