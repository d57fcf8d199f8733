package sim

import (
	"encoding/binary"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// bootstrappers is how many of the first servers all others join through.
	// They never leave.
	bootstrappers = 4
	joinGap       = 50 * time.Millisecond
	// settleTime is what the last node to join gets before the world is handed over.
	settleTime = time.Minute
)

// populate creates the nodes that exist from the start.
func (n *Network) populate() {
	w := &n.world
	enrol := func(node *Node) { n.everyone = append(n.everyone, place{node.peer.Key().Head(), node}) }
	n.byHead.Reserve(w.Nodes)
	hostile := w.Attack.misrouters(w.Nodes)
	for i := range w.Nodes - hostile {
		node := n.newNode(n.newID(nil), n.newAddr(), server)
		if i < bootstrappers {
			n.bootstrap = append(n.bootstrap, node.peer)
		} else {
			node.silent, node.classic = n.chance(w.Silent), n.chance(w.Classic)
		}
		n.servers = append(n.servers, node)
		n.enlist(node)
		enrol(node)
	}
	for range w.Clients {
		n.enlist(n.newNode(n.newID(nil), n.newAddr(), client))
	}
	// besides returns how many more make up a share of all.
	besides := func(share float64) int { return int(float64(w.Nodes) * share / (1 - share)) }
	for range besides(w.Undialable) {
		node := n.newNode(n.newID(nil), n.newAddr(), walled)
		node.classic = true
		n.enlist(node)
		enrol(node)
	}
	if !w.Join {
		for range besides(w.StaleNear) - besides(w.Undialable) {
			enrol(n.newNode(n.newID(nil), n.newAddr(), ghost))
		}
	}
	n.everyone.sort(n)
	n.adversary.recruit(n)
	n.atStart, n.everyone = n.everyone, slices.Concat(n.everyone, n.adversary.members)
	if len(n.adversary.members) > 0 {
		n.everyone.sort(n)
	}
	if len(n.adversary.members) > 0 && w.Attack.Kind != Eclipse { // those attackers are in nobody's table
		n.atStart = slices.Clone(n.everyone)
	}
}

// enlist adds an honest node.
func (n *Network) enlist(node *Node) {
	n.nodes = append(n.nodes, node)
	if !node.classic {
		n.ours = append(n.ours, node)
	}
}

// newID returns an identity that meets the swarm's difficulty, and want if set.
func (n *Network) newID(want func(head uint64) bool) peer.ID {
	id := [34]byte{0x12, 32} // a SHA-256 multihash
	for i := 2; i < len(id); i += 8 {
		binary.BigEndian.PutUint64(id[i:], n.rng.Uint64())
	}
	for try := uint64(0); ; try++ {
		n.checkpoint()
		binary.BigEndian.PutUint64(id[len(id)-8:], try^binary.BigEndian.Uint64(id[2:]))
		key := kadt.KeyOf(string(id[:]))
		if (want == nil || want(key.Head())) && n.world.Swarm.Worked(key) && n.byHead.Get(key.Head()) == nil {
			return peer.ID(id[:])
		}
	}
}

// newAddr returns a random address within the swarm's scope. No socket ever sees it.
func (n *Network) newAddr() kadt.Addr { return n.addrIn(n.newSubnet()) }

func (n *Network) newSubnet() [2]byte {
	if n.world.Swarm.Scope == kadt.ScopeLocal {
		return [2]byte{10, byte(n.rng.Uint32())}
	}
	for {
		// These leave out the reserved blocks and the legacy class A ones.
		if first := byte(74 + n.rng.IntN(150)); !slices.Contains([]byte{100, 127, 169, 172, 192, 198, 203}, first) {
			return [2]byte{first, byte(n.rng.Uint32())}
		}
	}
}

func (n *Network) addrIn(subnet [2]byte) kadt.Addr {
	host := n.rng.Uint32()
	// The binary form of /ip4/…/tcp/4001.
	addr, _ := kadt.ParseAddr([]byte{0x04, subnet[0], subnet[1], byte(host >> 8), byte(host), 0x06, 0x0f, 0xa1})
	return addr
}

func (n *Network) newNode(id peer.ID, addr kadt.Addr, role role) *Node {
	w := &n.world
	node := &Node{net: n, lane: &n.lane, peer: kadt.NewPeer(id, addr), role: role, up: role != ghost, seed: n.rng.Uint64()}
	node.number, n.numbered = uint32(len(n.numbered)), append(n.numbered, node)
	var total float64
	for _, r := range w.Regions {
		total += r.Share
	}
	for pick := n.rng.Float64() * total; int(node.region) < len(w.Regions)-1 && pick >= w.Regions[node.region].Share; node.region++ {
		pick -= w.Regions[node.region].Share
	}
	node.lastMile = n.between(0, 2*w.LastMile)
	if n.chance(w.Slow) {
		node.lastMile += n.between(200*time.Millisecond, 600*time.Millisecond)
	}
	node.head = node.peer.Key().Head()
	n.byHead.Put(node.head, node)
	return node
}

func (n *Network) startFirstNodes() {
	if !n.world.Join {
		for _, node := range n.nodes {
			n.checkpoint()
			node.converged = true
			if !n.world.NoUpkeep {
				node.schedule(0, deed(func() { node.wake() }), node, node)
			}
		}
		n.Advance(0)
		return
	}
	for _, node := range n.nodes {
		node.up = false
	}
	for _, node := range n.nodes {
		node.Start()
		n.Advance(joinGap)
	}
	n.Advance(settleTime)
}

func (node *Node) undialable() bool { return node.role == ghost || node.role == walled }

// convergedTable draws a node's table from those who were there at the start: all of a subtree that
// fits in a bucket, and otherwise a random sample. It depends on the node's seed
// alone, not on when the node is first used.
func (n *Network) convergedTable(node *Node) []*kadt.Peer {
	w, rng := &n.world, rand.New(rand.NewPCG(node.seed, 1))
	// A full bucket has had its pick of peers, so fewer of them are dead.
	keepGhost := w.StaleFar * (1 - w.StaleNear) / max(w.StaleNear*(1-w.StaleFar), math.SmallestNonzeroFloat64)
	k, head := w.Config.BucketSize, node.peer.Key().Head()
	table := make([]*kadt.Peer, 0, k*bits.Len(uint(len(n.atStart))))
	near := n.atStart
	other := func(p place) bool { return p.node != node }
	for depth := 0; slices.ContainsFunc(near, other); depth++ {
		var far keyspace
		near, far = near.split(head, depth)
		if len(far) <= k {
			for _, p := range far {
				table = append(table, p.node.peer)
			}
			continue
		}
		first := len(table)
		for tries := 0; len(table)-first < k && tries < 16*k; tries++ {
			pick := far[rng.IntN(len(far))].node
			if (!pick.undialable() || len(far) < 2*k || rng.Float64() < keepGhost) && !slices.Contains(table[first:], pick.peer) {
				table = append(table, pick.peer)
			}
		}
	}
	return table
}
