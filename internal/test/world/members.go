package world

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

const (
	never   = time.Duration(math.MaxInt64 / 2)
	longAgo = -never
	// remembered is how many of the servers that it has lost a node keeps asking.
	remembered = 32
)

// member is the director's account of one node.
type member struct {
	number           int
	peer             *kadt.Peer
	client, backdrop bool
	bootstrap        []*member
	// troubles has the faults that it suffers now.
	troubles []trouble
	// sharedIP says that it has been at the address that some nodes share, which makes them one machine.
	sharedIP bool
	// addrs has all that it has ever stated.
	addrs []kadt.Addr
	// skew is how far its clock is ahead.
	skew time.Duration
	// started is when it first did.
	started time.Duration
	// These are when it last stopped, lost unsynced writes, lost its disk, and was last suspended.
	stopped, crashed, wiped, thawed time.Duration
	// moved is when its addresses last changed, and fullDisk until when its disk has been full.
	moved, fullDisk time.Duration
	// slowDisk is until when its writes have been slow, and diskDelay the longest that one has taken.
	slowDisk, diskDelay time.Duration
	// cutOff is since when it has been unable to reach any server, or never.
	cutOff time.Duration
	// called is when its last call returned. sought says that it has called FindPeer, and kept that it has had keys to keep.
	called       time.Duration
	sought, kept bool
	// watched says that it has begun a watch, or withdrawn a key.
	watched bool
	// sent counts its requests up to the beginning of its pause.
	sent int
	// knows has the servers that its table has named, at the addresses that they had then.
	knows map[*member]*kadt.Peer
	// holds has the versions that it has been seen to hold under each key, since it last held none.
	holds map[string][]*write
	// keeps has the time from which it has kept each key.
	keeps map[string]time.Duration
}

type trouble struct {
	sim.Fault
	until time.Duration
}

func (m *member) String() string { return fmt.Sprint("n", m.number) }

func (m *member) has(kinds ...string) bool {
	return slices.ContainsFunc(m.troubles, func(t trouble) bool { return slices.Contains(kinds, t.Kind) })
}

func stops(kind string) bool {
	return slices.Contains([]string{sim.Restart, sim.Crash, sim.Wipe, sim.ClockStop, sim.Leave}, kind)
}

func (m *member) up() bool {
	return !slices.ContainsFunc(m.troubles, func(t trouble) bool { return stops(t.Kind) })
}

func (m *member) running() bool { return m.up() && !m.has(sim.Freeze) }

// ours reports whether it runs today's Kadenza.
func (m *member) ours() bool { return !m.has(sim.Foreign, sim.Earlier) }

// dialable reports whether it is a server that others can reach, unless some passing trouble is in the way.
func (m *member) dialable() bool {
	return m.up() && !m.client && !m.has(sim.NAT, sim.Pause, sim.Demote)
}

func (m *member) mayCall() bool { return m.running() && m.ours() && !m.backdrop }

// where returns the members that fit.
func (w *world) where(fits func(*member) bool) []*member {
	return slices.DeleteFunc(slices.Clone(w.members), func(m *member) bool { return !fits(m) })
}

func sortByDistance(members []*member, key string) {
	target := kadt.KeyOf(key)
	slices.SortFunc(members, func(a, b *member) int { return target.CompareDistance(a.peer.Key(), b.peer.Key()) })
}

// closest returns the k dialable servers that are closest to a key, as some node should see them.
// That may be nil.
func (w *world) closest(key string, to *member) []*member {
	servers := w.where(func(m *member) bool { return m.dialable() && m != to })
	sortByDistance(servers, key)
	return servers[:min(len(servers), w.Config.BucketSize)]
}

// named returns the members among some peers.
func (w *world) named(ids []peer.ID) (members []*member) {
	for _, id := range ids {
		if m := w.byID[id]; m != nil {
			members = append(members, m)
		}
	}
	return members
}

func numbers(members []*member) []int {
	all := make([]int, len(members))
	for i, m := range members {
		all[i] = m.number
	}
	return all
}

// noteAddresses follows the nodes that have moved.
func (w *world) noteAddresses(members ...*member) {
	for _, m := range members {
		if now := w.stage.Peer(m.number); m.peer == nil || !m.peer.Covers(now) {
			if m.peer != nil {
				m.moved = w.now
			}
			m.peer, m.addrs = now, append(m.addrs, now.Addrs()...)
		}
	}
}

// noteTable adds the peers of a member's table to those that it knows.
func (w *world) noteTable(m *member, table []*kadt.Peer) {
	if !m.ours() || len(m.knows) > len(table)+remembered/2 {
		clear(m.knows)
	}
	for _, p := range table {
		if other := w.byID[p.ID()]; other != nil {
			m.knows[other] = p
		}
	}
}

// heldTogether reports whether all nodes have some way to learn of each other.
func (w *world) heldTogether() bool {
	if first := w.members[0]; first.dialable() && len(w.where((*member).dialable)) > 1 {
		return true // it is everybody's bootstrap peer
	}
	leader := map[*member]*member{}
	find := func(m *member) *member {
		for leader[m] != nil {
			m = leader[m]
		}
		return m
	}
	contacts := func(m *member) []*member {
		all := slices.Clone(m.bootstrap)
		for other, at := range m.knows {
			if at.Covers(other.peer) {
				all = append(all, other)
			}
		}
		return slices.DeleteFunc(all, func(other *member) bool { return other == m || !other.dialable() })
	}
	parts := 0
	for _, m := range w.where((*member).up) {
		if !m.dialable() {
			// It leads nobody anywhere, and needs a way in.
			if len(contacts(m)) == 0 {
				return false
			}
			continue
		}
		parts++
		for _, other := range contacts(m) {
			if a, b := find(m), find(other); a != b {
				leader[a] = b
				parts--
			}
		}
	}
	return parts == 1
}
