package sim

import (
	"math/bits"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// inspected bounds the nodes, and the records, that one sample looks at.
const inspected = 200

// sample adds the present state of tables and records to the timeline.
func (r *run) sample() {
	n, t := r.net, &r.tally
	var size, stale, near, ours, hostile, neighbours, holders, surviving mean
	t.staleByBucket = nil
	// From this bucket on, all servers fit in theirs.
	nearFrom := bits.Len(uint(len(n.atStart) / r.Config.BucketSize))
	pool := r.callers
	if pool == nil {
		pool = n.servers
	}
	for i := 0; i < len(pool); i += max(len(pool)/inspected, 1) {
		node := pool[i]
		p := node.wake()
		if p == nil {
			continue
		}
		var table []*kadt.Peer
		for depth, bucket := range p.core.Snapshot().Buckets() {
			if depth == len(t.staleByBucket) {
				t.staleByBucket = append(t.staleByBucket, mean{})
			}
			for _, entry := range bucket {
				other := n.byHead.Get(entry.Key().Head())
				stale.count(!other.answers())
				if depth >= nearFrom {
					near.count(!other.answers())
				}
				if !node.classic {
					ours.count(!other.answers())
				}
				hostile.count(other.Hostile())
				t.staleByBucket[depth].count(!other.answers())
			}
			table = append(table, bucket...)
		}
		size.add(float64(len(table)))
		nearest := n.everyone.closest(node.peer.Key(), r.Config.BucketSize, func(other *Node) bool {
			return other != node && other.answers() && !other.Hostile()
		})
		for _, other := range nearest {
			neighbours.count(slices.ContainsFunc(table, func(p *kadt.Peer) bool { return p.ID() == other.ID() }))
		}
	}

	for _, write := range r.published[:min(len(r.published), inspected)] {
		live := 0
		for _, p := range write.Result.Peers {
			if holder := n.byHead.Get(p.Key().Head()); holder.answers() && holder.holds(write) {
				live++
			}
		}
		holders.add(float64(live))
		surviving.count(live > 0)
	}

	t.timeline = append(t.timeline, Sample{
		Seconds: (n.Elapsed() - r.began).Seconds(), Lookups: t.recent.n, Recall: t.recent.value(),
		TableSize: size.value(), Stale: stale.value(), Hostile: hostile.value(), Neighbours: neighbours.value(),
		Holders: holders.value(), Surviving: surviving.value(), StaleNear: near.value(), StaleOurs: ours.value(), Announced: r.announced(),
	})
	t.recent = mean{}
}

func (node *Node) holds(write *Op) bool {
	if write.Kind == kadt.TaskPutValue {
		return node.Value(write.Target.Preimage) != nil
	}
	return len(node.Providers(write.Target.Preimage)) > 0
}

func (r *run) announced() float64 {
	if r.KeptKeys == 0 {
		return 0
	}
	kept, pending := r.net.nodes[0].raw().Store.KeptCounts()
	return float64(kept-pending) / float64(r.KeptKeys)
}
