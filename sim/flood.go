package sim

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// flood is what the attackers of a [Flood] name.
type flood struct {
	// accomplices lie around the keys, and answer. Nothing listens at the addresses of phantoms.
	accomplices, phantoms keyspace
	// replies counts those of the flooding servers, which go through the keys in turn.
	replies int
}

func (a *adversary) prepareFlood() *flood {
	n := a.net
	around := func(role role) (all keyspace) {
		a.surround(func(want func(uint64) bool, addr kadt.Addr) {
			node := n.newNode(n.newID(want), addr, role)
			all = append(all, place{node.peer.Key().Head(), node})
		})
		all.sort(n)
		return all
	}
	return &flood{accomplices: around(attacker), phantoms: around(ghost)}
}

// referrals has an accomplice name the others, as an honest neighbourhood would. A flooding server
// names those around one of the keys, whatever it is asked, and every third time phantoms.
func (f *flood) referrals(n *Network, member *Node, key kadt.Key) []*Node {
	k, others := n.world.Config.BucketSize, func(other *Node) bool { return other != member }
	if slices.ContainsFunc(f.accomplices, func(p place) bool { return p.node == member }) {
		return f.accomplices.closest(key, k, others)
	}
	f.replies++
	named, keys := f.accomplices, n.world.Attack.Keys
	if f.replies/keys%3 == 2 {
		named = f.phantoms
	}
	// A different part of them each time, so that a cache comes to have them all.
	around := named.closest(kadt.KeyOf(Key(f.replies%keys)), n.world.Attack.Identities, others)
	n.rng.Shuffle(len(around), func(i, j int) { around[i], around[j] = around[j], around[i] })
	return around[:min(k, len(around))]
}
