package sends

import (
	"cmp"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// usefulness ranks idle connections, from the first to go to the last.
type usefulness uint8

const (
	stranger    usefulness = iota
	inTable                // a lookup may start there
	awaitsWrite            // a write under way would have to dial again
)

// rate returns how useful a connection is, and a rank among equals by which the
// lower goes first.
func (m *Machine) rate(l *line) (usefulness, int64) {
	n := &l.connection
	switch {
	case n.writer != nil && n.writer.Awaited:
		return awaitsWrite, int64(n.lastUsed)
	case m.cfg.OneHop:
		// Any server may hold the next key, and the quickest holders set an operation's time.
		return inTable, -int64(cmp.Or(l.peer.RoundTrip(), m.cfg.RequestTimeout))
	case !m.seated(l.peer.Key()):
		return stranger, int64(n.lastUsed)
	default:
		// The first reply sets a lookup's pace, and most lookups start in the widest buckets.
		bucket := m.self.CommonPrefixLength(l.peer.Key())
		return inTable, -int64(l.peer.RoundTrip()) * int64(bucket+1)
	}
}

// leastUseful returns the connection that is of least use among those that fit, or nil.
func (m *Machine) leastUseful(fit func(*line) bool) (least *line) {
	var leastUse usefulness
	var leastRank int64
	for _, l := range m.connections.ours {
		if !fit(l) {
			continue
		}
		use, rank := m.rate(l)
		if least == nil || cmp.Or(cmp.Compare(use, leastUse), cmp.Compare(rank, leastRank)) < 0 {
			least, leastUse, leastRank = l, use, rank
		}
	}
	return least
}

// isNeighbour reports whether a peer is one of the few nearest to us. Whoever looks
// for us asks them, so their connections stay. They fill a twelfth of the budget.
func (m *Machine) isNeighbour(l *line) bool {
	cs, snapshot := &m.connections, m.table.Snapshot()
	if cs.measured != snapshot {
		cs.measured, cs.radius = snapshot, 0
		count := min(m.connectionBudget(0)/12, m.cfg.BucketSize)
		for _, p := range snapshot.Nearest(nil, m.self, count, m.self) {
			cs.radius = p.Key().Head() ^ m.self.Head()
		}
	}
	return l.peer.Key().Head()^m.self.Head() <= cs.radius && m.seatedAndLive(l.peer.Key())
}

func (m *Machine) seatedAndLive(key kadt.Key) bool {
	buckets := m.table.Snapshot().Buckets()
	i := m.self.CommonPrefixLength(key)
	return i < len(buckets) && slices.ContainsFunc(buckets[i], func(p *kadt.Peer) bool { return p.Key() == key })
}
