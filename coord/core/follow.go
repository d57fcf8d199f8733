package core

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Where records follow their neighbourhood, two machines want to hear of the swarm's changes:
// the one that hands values on, and the sweep.

// tableChanged takes an Added or a Removed, and returns it as the driver gets it.
func (c *Core) tableChanged(cmd *kadt.Command) kadt.Command {
	c.tellSweep()
	if cmd.Kind == kadt.Added {
		return kadt.NewAdded(cmd.Peer, c.self.Key.CommonPrefixLength(cmd.Peer.Key()) < protectedBuckets)
	}
	return *cmd
}

// suspectRestart passes on the signs that a peer of the table has restarted, and may have lost
// its records: it has hung up, or is connected anew. A resting client does both itself, but for its neighbours.
func (c *Core) suspectRestart(ev *kadt.Event) {
	isSign := ev.Kind == kadt.Disconnected || ev.IsServer()
	if c.rest.Resting() {
		isSign = ev.Kind == kadt.Disconnected && slices.ContainsFunc(c.rest.Neighbours(), func(p *kadt.Peer) bool { return p.Key() == ev.Peer.Key() })
	}
	if !isSign || !c.params.Swarm.RecordsFollow || !c.seated(ev.Peer.Key()) {
		return
	}
	c.feed(&c.upkeep[handOn], ev)
	// In a larger swarm connections close all the time, to make room for others.
	if c.table.Len() <= 2*c.params.Config.BucketSize {
		c.tellSweep()
	}
}

// followReturns tells the sweep of a server that is back. It may have kept its seat, and been passed
// over all the same.
func (c *Core) followReturns() {
	if c.table.Live() > c.live {
		c.tellSweep()
	}
	c.live = c.table.Live()
}

// readHeld hands a Listed or a Fetched to whoever has asked for it.
func (c *Core) readHeld(ev *kadt.Event) {
	p := c.operations.byID[ev.Op]
	switch {
	case ev.Page == nil:
	case ev.Op == 0:
		c.feed(&c.upkeep[handOn], ev)
	case p != nil && p.Task.Kind == kadt.TaskHandOver:
		c.feed(p, ev)
	}
}

// tellSweep says it once for a run of changes, such as a table that is restored.
func (c *Core) tellSweep() {
	told := len(c.inbox) > 0 && c.inbox[len(c.inbox)-1].ev.Kind == kadt.Churned
	if c.params.Swarm.RecordsFollow && !told {
		c.upkeep[sweep].Post(kadt.Event{Kind: kadt.Churned})
	}
}

// protectedBuckets is how many of the widest buckets have their connections protected
// from the host's connection manager. Three lookups in four start there.
const protectedBuckets = 2
