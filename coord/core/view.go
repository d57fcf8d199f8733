package core

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// upkeepView is what the machines of package upkeep know of the core.
type upkeepView struct{ *Core }

func (v upkeepView) SwarmSize() float64 {
	if !v.join.joined() || v.paused {
		return 0
	}
	return v.refresh.Size()
}

func (v upkeepView) Calling() bool {
	return slices.ContainsFunc(v.operations.timers, func(p *process) bool { return p.parent == nil && p.Awaited })
}

func (v upkeepView) Settled() bool            { return v.join.joined() && v.rounds > 0 }
func (v upkeepView) Joined() bool             { return v.join.joined() && !v.paused }
func (v upkeepView) Stamp() uint64            { return v.nextStamp() }
func (v upkeepView) Holders() []*kadt.Peer    { return v.sends.Holders() }
func (v upkeepView) Serving() bool            { return v.mode.Serving() }
func (v upkeepView) InUse() bool              { return len(v.operations.byID) > len(v.operations.watches) }
func (v upkeepView) Keeps() bool              { return v.sweep.HasKeys() }
func (v upkeepView) Exploring() bool          { return v.bootstrap.Busy() || v.refresh.Busy() }
func (v upkeepView) Sending() bool            { return v.sends.Busy() }
func (v upkeepView) Asking(key kadt.Key) bool { return v.sends.Wanted(key) }

// SkipRound leaves a server its probes, since others rely on its table, and its questions to the bootstrap peers,
// by which a split heals.
func (v upkeepView) SkipRound() {
	v.upkeep[refresh].Post(kadt.NewSkipped(v.rest.Resting()))
	if v.mode.Serving() {
		v.upkeep[sweep].Post(kadt.Event{Kind: kadt.Skipped})
	} else {
		v.upkeep[probe].Post(kadt.Event{Kind: kadt.Skipped})
		v.upkeep[bootstrap].Post(kadt.Event{Kind: kadt.Skipped})
	}
}

func (v upkeepView) Refresh() {
	if !v.paused {
		v.upkeep[bootstrap].Post(kadt.Event{Kind: kadt.Rejoin})
		v.upkeep[refresh].Post(kadt.Event{Kind: kadt.Rejoin})
	}
}

// noteUse keeps a client from resting, or wakes it.
func (c *Core) noteUse() { c.feed(&c.upkeep[resting], &kadt.Event{Kind: kadt.Start}) }
