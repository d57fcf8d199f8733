package sim

import (
	"cmp"
	"slices"
	"sort"

	"github.com/kadenza-dht/kadenza/kadt"
)

// keyspace is nodes in the order of their keys, so that every subtree is a run.
// It gives the truth that lookups are measured against.
type keyspace []place

// No two nodes of a network share a head.
type place struct {
	head uint64
	node *Node
}

func (k keyspace) sort(n *Network) {
	slices.SortFunc(k, func(a, b place) int {
		n.checkpoint()
		return cmp.Compare(a.head, b.head)
	})
}

func (k *keyspace) insert(node *Node) {
	head := node.peer.Key().Head()
	*k = slices.Insert(*k, sort.Search(len(*k), func(i int) bool { return (*k)[i].head > head }), place{head, node})
}

// split divides a subtree at bit depth into the half that head is in, and the other.
func (k keyspace) split(head uint64, depth int) (near, far keyspace) {
	bit := uint64(1) << (63 - depth)
	i := sort.Search(len(k), func(i int) bool { return k[i].head&bit != 0 })
	if head&bit == 0 {
		return k[:i], k[i:]
	}
	return k[i:], k[:i]
}

// closest returns the count nodes closest to key that pass, closest first.
func (k keyspace) closest(key kadt.Key, count int, pass func(*Node) bool) []*Node {
	return k.collect(make([]*Node, 0, count), key.Head(), 0, pass)
}

func (k keyspace) collect(found []*Node, head uint64, depth int, pass func(*Node) bool) []*Node {
	switch {
	case len(found) == cap(found) || len(k) == 0:
		return found
	case len(k) > 1:
		near, far := k.split(head, depth)
		return far.collect(near.collect(found, head, depth+1, pass), head, depth+1, pass)
	case pass(k[0].node):
		return append(found, k[0].node)
	default:
		return found
	}
}
