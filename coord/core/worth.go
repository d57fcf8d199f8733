package core

import (
	"cmp"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// protectedBuckets is how many of the widest buckets have their connections protected
// from the host's connection manager. Three lookups in four start there.
const protectedBuckets = 2

func (c *Core) protects(p *kadt.Peer) bool {
	return c.self.Key.CommonPrefixLength(p.Key()) < protectedBuckets
}

// worth ranks idle connections, from the first to go to the last.
type worth uint8

const (
	stranger    worth = iota
	inTable           // a lookup may start there
	awaitsWrite       // a write under way would have to dial again
)

// rate returns what a connection is worth, and a rank within that worth by which the
// lower goes first.
func (c *Core) rate(rp *remotePeer) (worth, int64) {
	n := &rp.connection
	switch {
	case n.writer != nil && !n.writer.returned && !n.writer.done:
		return awaitsWrite, int64(n.lastUsed)
	case c.params.Config.OneHop:
		// Any server may hold the next key, and the quickest holders set an operation's time.
		return inTable, -int64(cmp.Or(rp.roundTrip, c.params.Config.RequestTimeout))
	case !c.seated(rp.key):
		return stranger, int64(n.lastUsed)
	default:
		// The first reply sets a lookup's pace, and most lookups start in the widest buckets.
		bucket := c.self.Key.CommonPrefixLength(rp.key)
		return inTable, -int64(rp.roundTrip) * int64(bucket+1)
	}
}

// leastUseful returns the connection that is worth least among those that fit, or nil.
func (c *Core) leastUseful(fit func(*remotePeer) bool) (least *remotePeer) {
	var leastWorth worth
	var leastRank int64
	for _, rp := range c.connections.ours {
		if !fit(rp) {
			continue
		}
		w, rank := c.rate(rp)
		if least == nil || cmp.Or(cmp.Compare(w, leastWorth), cmp.Compare(rank, leastRank)) < 0 {
			least, leastWorth, leastRank = rp, w, rank
		}
	}
	return least
}

// isNeighbour reports whether a peer is one of the few nearest to us. Whoever looks
// for us asks them, so their connections stay. They fill a twelfth of the budget.
func (c *Core) isNeighbour(rp *remotePeer) bool {
	cs, snapshot := &c.connections, c.table.Snapshot()
	if cs.measured != snapshot {
		cs.measured, cs.radius = snapshot, 0
		count := min(c.connectionBudget(0)/12, c.params.Config.BucketSize)
		for _, p := range snapshot.Nearest(nil, c.self.Key, count, c.self.Key) {
			cs.radius = p.Key().Head() ^ c.self.Key.Head()
		}
	}
	return rp.key.Head()^c.self.Key.Head() <= cs.radius && c.seatedAndLive(rp.key)
}

func (c *Core) seatedAndLive(key kadt.Key) bool {
	buckets := c.table.Snapshot().Buckets()
	i := c.self.Key.CommonPrefixLength(key)
	return i < len(buckets) && slices.ContainsFunc(buckets[i], func(p *kadt.Peer) bool { return p.Key() == key })
}
