package core

import (
	"time"

	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Status is a core's view of itself.
type Status struct {
	// Joined says that the node has found its neighbours, and that some answer.
	// If not, Reason says why.
	Joined bool
	Reason string
	// Deserted says that every server which the node knew has left, or has been asked again and
	// again without an answer. No record of ours can be counted on then.
	Deserted bool
	// Serving says that the node is a server now.
	Serving bool
	// Mode is the present one. Resting says that the node is a client that has had no call for a while.
	Mode            kadt.Mode
	Resting, Paused bool
	// Table has every peer of the table, and Suspects counts those among them
	// that have failed, or not answered since a restart.
	Table    []*kadt.Peer
	Suspects int
	// TurnedAway counts the times that a peer was refused a seat, by reason.
	TurnedAway map[string]uint64
	// Size estimates the number of servers in the swarm.
	Size float64
	// Known counts the servers in the cache that are not known to be dead, and CacheBytes is about
	// what it takes. Coverage is the share of the keyspace that surveys have listed of late.
	Known, CacheBytes int
	Coverage          float64
	// Depth is the length of the prefix that our k nearest peers share with us.
	Depth int
	// Operations counts the driver's operations that have not ended.
	Operations int
	// Watches counts those among them that are watches, and Withdrawals the ones that upkeep has yet to see through.
	Watches, Withdrawals int
	// InFlight and Queued count the requests that are out, and those that wait
	// for the budget.
	InFlight, Queued int
	// Tracked counts the peers that are connected or have a request.
	Tracked int
	// Behind is how far republishing lags behind its schedule, once that is
	// enough to worry about.
	Behind time.Duration
	// PendingReason says why kept keys cannot be published, if any are pending.
	PendingReason string
	// Connections counts the connections that the node has opened and its dials
	// under way, and ConnectionBudget is how many it allows itself now. Both are
	// zero if there is no limit.
	Connections, ConnectionBudget int
	// DialTrouble says in words that most recent dials have failed, if they have.
	DialTrouble string
	// Unaddressed says that the host listens, but at no address within the swarm's scope.
	Unaddressed bool
	// Undialable says that the node is a server, and that others have failed to dial it back.
	Undialable bool
	// Lost counts the servers that have fallen silent and are still being asked, if none of the
	// bootstrap peers answers either. The swarm may then be split.
	Lost int
	// Refreshed is when the last refresh of the table began, or zero.
	Refreshed    kadt.Time
	Republishing kadt.Republishing
}

// Status describes the core at the time now.
func (c *Core) Status(now kadt.Time) Status {
	load := c.sends.Load()
	s := Status{
		Joined: c.join.joined() && !c.paused, Serving: c.mode.Serving(), Mode: c.params.Swarm.Mode, Resting: c.rest.Resting() && !c.paused, Paused: c.paused,
		Table: c.table.Peers(), Suspects: c.table.Len() - c.table.Live(), TurnedAway: c.admission.TurnedAway(),
		Size: c.refresh.Size(), Depth: c.table.Depth(), Operations: len(c.operations.byID),
		InFlight: load.InFlight, Queued: load.Queued, Connections: load.Connections, ConnectionBudget: load.Budget, Tracked: c.book.Tracked(),
		Behind: c.sweep.Behind(now), DialTrouble: c.book.Dials.Trouble(now), Unaddressed: c.address.missing(),
	}
	s.Watches, s.Withdrawals = len(c.operations.watches), c.withdrawals.Unfinished()
	s.Known, s.CacheBytes = c.book.Cache.Size(now)
	s.Coverage = c.book.Cache.Coverage(now)
	s.Deserted, s.Refreshed, s.Republishing = c.join.deserted(), c.refresh.Refreshed(), c.sweep.Progress(now)
	s.Undialable = s.Serving && c.book.Reach.Undialable(now.Add(-2*c.params.Config.RefreshInterval), c.table.Live())
	if c.bootstrap.Adrift() {
		s.Lost = c.bootstrap.Lost()
	}
	switch {
	case c.paused:
		s.Reason, s.PendingReason = kadt.ErrPaused.Error(), kadt.ErrPaused.Error()
	case !s.Joined:
		s.Reason = c.join.whyNot()
		s.PendingReason = "the node has not joined: " + s.Reason
	case s.Unaddressed:
		s.PendingReason = "the host has no address within the swarm's scope to announce" + peers.ScopeHint(&c.params.Swarm)
	case c.sweep.Trouble() != nil:
		s.PendingReason = c.sweep.Trouble().Error()
	}
	return s
}

// Standing is the part of a core's view that is cheap enough to look at after every step.
type Standing struct {
	// These are as in [Status].
	Joined, Serving, Deserted bool
	// Seated says that the table has peers, alive or not. Alone says that the node has tried all
	// that it knew of, and found no server.
	Seated, Alone bool
	// Refreshes goes up whenever a refresh of the table has ended.
	Refreshes int
	// Paused is as in [Status]. Stopped says that the node has also hung up.
	Paused, Stopped bool
}

// Standing returns the core's.
func (c *Core) Standing() Standing {
	return Standing{
		Joined: c.join.joined() && !c.paused, Paused: c.paused, Stopped: c.sends.Stopped(), Serving: c.mode.Serving(), Deserted: c.join.deserted(),
		Seated: c.table.Len() > 0, Alone: c.join.search == exhausted, Refreshes: c.refreshes,
	}
}

// Remembered returns the peers that a driver saves when it stops, as for [kadt.SaveTable].
func (c *Core) Remembered() []*kadt.Peer { return c.table.Remembered() }

// Known returns the n servers of the cache that are closest to key, closest first. It leaves
// out those that are known to be dead.
func (c *Core) Known(now kadt.Time, key kadt.Key, n int) []kadt.Server {
	return c.book.Cache.Nearest(now, key, n)
}
