package sim

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/kadt"
)

type role uint8

const (
	server role = iota
	client
	ghost // an address where nothing has ever listened
	attacker
	walled // a server that nobody can dial, and does not know it
)

// Node is one simulated host.
type Node struct {
	net  *Network
	lane *lane
	peer *kadt.Peer
	// process is nil while the node is down, and until a converged one is used.
	process *process
	// disk is nil until something is stored. It outlives a restart.
	disk *disk
	// spec is nil but for the caller's own nodes.
	spec      *Spec
	intercept func(from *Node, request *kadt.Message) Fate
	// trouble is nil until a fault has struck the node.
	trouble *trouble
	// head is that of its key.
	head, seed uint64
	lastMile   time.Duration
	downSince  kadt.Time
	link       link
	// number is the node's place in Network.numbered, and counter that of count.
	number, counter uint32
	// life counts the node's starts and moves, each of which breaks its connections.
	life   uint16
	region uint8
	role   role
	// converged says that the node's next start is with a ready table.
	up, converged, offline, silent, apart bool
	// moved says that it has had other addresses, where nothing listens any longer.
	moved bool
	// replaced says that churn has taken it away for good.
	replaced bool
	// classic says that it keeps its table as go-libp2p-kad-dht does.
	classic bool
	// occupied is how much of the host's connection limit its application holds.
	occupied int32
}

// Spec describes a node that is added to a running network. Its zero value is a
// server like the others.
type Spec struct {
	// Mode is ModeServer if zero. A client cannot be dialled.
	Mode kadt.Mode
	// Region is the name of one, or empty for a random one.
	Region string
	// LastMile, if set, is the round trip that the node adds to its region's.
	LastMile time.Duration
	// Prefix is the leading bits of the node's key, such as "0110".
	Prefix string
	// Config, if set, changes the world's configuration for this node.
	Config func(*kadt.Config)
	// ConnectionLimit, if set, replaces the world's.
	ConnectionLimit int
	// Bandwidth, if set, replaces the world's.
	Bandwidth BitRate
	// Bootstrap, if not nil, replaces the world's first servers.
	Bootstrap []*Node
	// Datastore replaces the one in memory.
	Datastore datastore.Batching
	// Journal, if set, is written the node's journal until it first stops.
	Journal io.Writer
}

// Fate is what a node does with a request, in place of answering at once.
type Fate struct {
	// Delay holds the reply back.
	Delay time.Duration
	// Ignore never answers, Refuse resets the stream, and Forget confirms a write
	// without storing it.
	Ignore, Refuse, Forget bool
}

// Add starts a new node, which joins for real as time passes.
func (n *Network) Add(spec Spec) (*Node, error) {
	var prefix uint64
	for i, bit := range spec.Prefix {
		isBit := bit == '0' || bit == '1'
		if !isBit || i >= 20 {
			return nil, fmt.Errorf("Spec.Prefix is %q: want up to 20 of the digits 0 and 1", spec.Prefix)
		}
		prefix |= uint64(bit-'0') << (63 - i)
	}
	region := slices.IndexFunc(n.world.Regions, func(r Region) bool { return r.Name == spec.Region })
	if region < 0 && spec.Region != "" {
		return nil, fmt.Errorf("Spec.Region is %q: want the name of one of the world's regions", spec.Region)
	}
	params := (&Node{net: n, peer: kadt.NewPeer(""), spec: &spec}).params()
	err := errors.Join(params.Swarm.Validate(), params.Config.Validate(),
		within("Spec.LastMile", spec.LastMile, 0, time.Minute), within("Spec.ConnectionLimit", spec.ConnectionLimit, 0, maxNodes),
		within("Spec.Bandwidth", spec.Bandwidth, 0, maxBandwidth))
	if err != nil {
		return nil, err
	}

	id := n.newID(func(head uint64) bool { return (head^prefix)>>(64-len(spec.Prefix)) == 0 })
	node := n.newNode(id, n.newAddr(), server)
	node.spec, node.up = &spec, false
	if region >= 0 {
		node.region = uint8(region)
	}
	if spec.LastMile > 0 {
		node.lastMile = spec.LastMile
	}
	n.enlist(node)
	if spec.Mode == kadt.ModeClient {
		node.role = client
	} else {
		n.servers = append(n.servers, node)
		n.everyone.insert(node)
	}
	node.Start()
	return node, nil
}

// ID returns the node's identity.
func (node *Node) ID() peer.ID { return node.peer.ID() }

// Peer returns the node at the addresses that it states now.
func (node *Node) Peer() *kadt.Peer { return node.peer }

// Record has the node write its journal to out, from its next start until it stops again. It is for
// nodes from [Network.Add].
func (node *Node) Record(out io.Writer) {
	if node.spec != nil {
		node.spec.Journal = out
	}
}

// Region returns the name of the node's region.
func (node *Node) Region() string { return node.net.world.Regions[node.region].Name }

// Up reports whether the node is running.
func (node *Node) Up() bool { return node.up }

// Hostile reports whether the node belongs to the world's [Attack].
func (node *Node) Hostile() bool { return node.role == attacker }

// Status is the core's view of itself. For a node that is down it is empty.
func (node *Node) Status() core.Status {
	if p := node.wake(); p != nil {
		return p.core.Status(p.now())
	}
	return core.Status{Reason: errDown.Error()}
}

// Known returns the servers in the node's cache that are not known to be dead.
func (node *Node) Known() []kadt.Server {
	if p := node.wake(); p != nil {
		return p.core.Known(p.now(), kadt.Key{}, maxNodes)
	}
	return nil
}

// Stop shuts the node down. Its operations fail, and its store and table are kept.
func (node *Node) Stop() {
	if p := node.wake(); p != nil {
		node.fail(node.raw().Shutdown(context.Background(), p.core.Remembered()))
		p.disconnectAll()
		node.up, node.downSince = false, node.now()
		node.halt()
	}
}

// Start starts a node that is down, from what it has stored.
func (node *Node) Start() {
	if !node.up && node.role != ghost {
		node.up = true
		node.life++
		node.wake()
	}
}

// SetOffline takes the node's link down, or brings it back. The node runs on.
func (node *Node) SetOffline(offline bool) {
	if offline && !node.offline {
		node.downSince = node.now()
	}
	node.offline = offline
}

// Move gives the node a new address. Its connections break, and a dial of the old
// address fails.
func (node *Node) Move() {
	node.peer, node.moved = kadt.NewPeer(node.ID(), node.newAddrs()...), true
	node.life++
	p := node.wake()
	if p == nil {
		return
	}
	p.disconnectAll()
	p.step(kadt.NewMoved(node.peer, true))
}

// Occupy has the node's application hold n of the connections that its host allows,
// without the node's knowledge. A dial beyond the limit is refused.
func (node *Node) Occupy(n int) { node.occupied = int32(min(max(n, 0), maxNodes)) }

// SetReachable tells the node whether it is publicly reachable, which counts in
// kadt.ModeAuto.
func (node *Node) SetReachable(reachable bool) { node.deliver(kadt.NewReachability(reachable)) }

func (node *Node) deliver(ev kadt.Event) {
	if p := node.wake(); p != nil {
		p.step(ev)
	}
}

// Intercept lets decide choose the fate of each request that reaches the node.
// It must not call the network, other than to read. Nil restores the default.
func (node *Node) Intercept(decide func(from *Node, request *kadt.Message) Fate) {
	node.intercept, node.silent = decide, false
}

// answers reports whether the node is a server that would answer now.
func (node *Node) answers() bool {
	return node.up && !node.offline && !node.silent && node.role != client && node.role != walled && (node.process == nil || node.process.serving)
}

func (node *Node) roundTrip(other *Node) time.Duration {
	return node.net.world.Regions[node.region].RoundTrips[other.region] + node.lastMile + other.lastMile
}

func (node *Node) connectionLimit() int {
	if node.spec != nil && node.spec.ConnectionLimit > 0 {
		return node.spec.ConnectionLimit
	}
	return node.net.world.ConnectionLimit
}

func (node *Node) params() core.Params {
	w := &node.net.world
	params := core.Params{Self: node.peer.ID(), Swarm: w.Swarm, Config: w.Config, Seed: node.seed + uint64(node.life)}
	params.HostConnections, params.DialsBack = node.connectionLimit(), !node.classic && node.program() == ""
	if params.DialsBack {
		params.HostInbound = params.HostConnections / 2
	}
	params.Swarm.Mode = kadt.ModeServer
	if node.role == client {
		params.Swarm.Mode = kadt.ModeClient
	}
	if node.classic {
		params.Config, params.Swarm.RecordsFollow = classicConfig(&w.Config), false
	}
	if node.converged && w.NoUpkeep {
		const year = 365 * 24 * time.Hour
		params.Config.RefreshInterval, params.Config.ProbeAfter = 100*year, year
	}
	if spec := node.spec; spec != nil {
		if spec.Mode != 0 {
			params.Swarm.Mode = spec.Mode
		}
		if spec.Config != nil {
			spec.Config(&params.Config)
		}
	}
	return params
}
