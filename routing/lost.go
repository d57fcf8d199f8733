package routing

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxLost bounds the evicted peers that are remembered.
	maxLost = 32
	// Each turn asks one in lostTurns of them. The first is firstLostGap after an eviction.
	lostTurns    = 4
	firstLostGap = 15 * time.Second
	// anchoredIntervals is how many refresh intervals the turns grow apart while a bootstrap peer answers.
	anchoredIntervals = 6
)

// lostPeers is those that were evicted for their silence, or for ceasing to serve. They may be dead, paused, or on the far side of a
// split. Without a bootstrap peer they are the only way back to that side, so they are never given up,
// and only later losses take their places.
type lostPeers struct {
	// peers is in the order in which they are asked.
	peers []*kadt.Peer
	// since is when the last turn was, and turns counts those since the last eviction.
	since kadt.Time
	turns int
}

func (l *lostPeers) add(now kadt.Time, p *kadt.Peer) {
	l.drop(p.Key())
	if len(l.peers) == 0 {
		l.since = now
	}
	l.peers = slices.Insert(l.peers[:min(len(l.peers), maxLost-1)], 0, p)
	l.turns = 0
}

func (l *lostPeers) drop(key kadt.Key) {
	l.peers = slices.DeleteFunc(l.peers, func(p *kadt.Peer) bool { return p.Key() == key })
}

// Remembered returns the peers to save for a restart: those of the table and, if it has lost any, then
// ourselves as a divider, and those. They must not come back with seats, since a server that has one counts
// as having been handed its values.
func (t *Table) Remembered() []*kadt.Peer {
	if t.size == 0 || len(t.lost.peers) == 0 {
		return t.Peers()
	}
	return slices.Concat(t.Peers(), []*kadt.Peer{kadt.NewPeer(peer.ID(t.self.Preimage))}, t.lost.peers)
}

// recallLost takes what Remembered has returned, and returns the peers that had seats.
func (t *Table) recallLost(now kadt.Time, saved []*kadt.Peer) []*kadt.Peer {
	divider := slices.IndexFunc(saved, func(p *kadt.Peer) bool { return p.Key() == t.self.Key })
	if divider < 0 {
		return saved
	}
	for _, p := range slices.Backward(saved[divider+1:]) {
		t.lost.add(now, p)
	}
	return saved[:divider]
}

// Lost counts the peers that have been evicted for their silence, and are still being asked.
func (b *Bootstrap) Lost() int { return len(b.table.lost.peers) }

// Adrift reports whether there are bootstrap peers, and none of them answers.
func (b *Bootstrap) Adrift() bool { return len(b.contacts) > 0 && !b.anchored() }

func (b *Bootstrap) anchored() bool {
	return slices.ContainsFunc(b.contacts, func(c contact) bool { return c.answered })
}

// lostTime is when the next of them are asked. While a bootstrap peer answers that is rare, since the
// far side of a split would find its way to that.
func (b *Bootstrap) lostTime() kadt.Time {
	l, interval := &b.table.lost, b.table.cfg.RefreshInterval
	if len(l.peers) == 0 {
		return kadt.Never
	}
	gaps := backoff.Policy{First: firstLostGap, Most: interval / 2}
	if b.anchored() {
		gaps = backoff.Policy{First: interval, Most: anchoredIntervals * min(interval, 24*time.Hour)}
	}
	return l.since.Add(gaps.Gap(l.turns))
}

func (b *Bootstrap) askLost(now kadt.Time, out []kadt.Command) []kadt.Command {
	l := &b.table.lost
	n := (len(l.peers) + lostTurns - 1) / lostTurns
	for _, p := range l.peers[:n] {
		out = append(out, kadt.NewSend(p, b.table.findSelf(forLost)).WithoutBackoff())
	}
	l.peers, l.since = slices.Concat(l.peers[n:], l.peers[:n]), now
	l.turns++
	return out
}

// found takes the outcome of such a request.
func (b *Bootstrap) found(ev kadt.Event) {
	switch {
	case ev.Kind == kadt.Replied:
		b.joinThrough(ev)
		b.table.lost.drop(ev.Peer.Key())
	case ev.Cause == kadt.Barred || (ev.Cause == kadt.NotServer && b.anchored() && b.table.Len() > b.table.cfg.BucketSize):
		b.table.lost.drop(ev.Peer.Key())
	}
}
