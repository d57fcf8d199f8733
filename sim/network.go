package sim

import (
	"context"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/flat"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// epoch is when every simulation begins: the first instant of 2026.
const epoch = kadt.Time(1767225600 * time.Second)

// Network is a running world. Time passes only inside [Network.Advance] and the
// calls that wait for an operation.
type Network struct {
	// OnStep, if set, sees each step of each core. It must not keep what the event
	// and the commands point at, nor call the network.
	OnStep func(node *Node, ev kadt.Event, commands []kadt.Command)

	world World
	rng   *rand.Rand
	lane
	errands uint32
	// window is nil unless the network runs on several cores.
	window *window
	// ctx ends a run.
	ctx context.Context

	// nodes holds the honest nodes in order of creation, and servers those of
	// them that can be dialled and have not left for good.
	nodes, servers []*Node
	// ours holds those of nodes that are not classic.
	ours []*Node
	// numbered holds all nodes by their numbers, from 1.
	numbered []*Node
	// everyone is all that a table may name, the dead and the hostile included.
	everyone keyspace
	// atStart is everyone at the start, which converged tables are drawn from.
	atStart   keyspace
	byHead    flat.Map[Node]
	bootstrap []*kadt.Peer
	adversary adversary
	// awake holds the processes of a world without upkeep, in order of waking.
	awake []*process
	// journal, until it is begun, is for nodes[journalNode].
	journal     io.Writer
	journalNode int
	// split says that the nodes' sides cannot reach each other.
	split bool
	// sharedIP has the IP address of the nodes that share one, once any does.
	sharedIP kadt.Addr
}

// New builds a world. If its nodes join for real, they have done so when it
// returns.
func New(w World) (*Network, error) {
	if err := w.Validate(); err != nil {
		return nil, err
	}
	n := newNetwork(context.Background(), w)
	n.build()
	return n, nil
}

func newNetwork(ctx context.Context, w World) *Network {
	validators := record.DefaultValidators(nil)
	maps.Copy(validators, w.Validators)
	w.Validators = validators
	n := &Network{world: w, rng: rand.New(rand.NewPCG(w.Seed, 0)), ctx: ctx, numbered: []*Node{nil}}
	n.now, n.horizon = epoch, kadt.Never
	return n
}

func (n *Network) build() {
	n.populate()
	n.startFirstNodes()
	n.startChurn()
}

// interrupted is the panic with which checkpoint unwinds a run, wherever that is.
type interrupted struct{}

// checkpoint is called in each loop that may be long.
func (n *Network) checkpoint() {
	if n.ctx.Err() != nil {
		panic(interrupted{})
	}
}

// Elapsed is the virtual time since the network was built.
func (n *Network) Elapsed() time.Duration { return n.now.Sub(epoch) }

// Advance lets d of virtual time pass.
func (n *Network) Advance(d time.Duration) {
	end := n.now.Add(max(d, 0))
	for n.agenda.next() <= end {
		if n.window == nil || n.agenda.errandIsNext() {
			n.next()
		} else {
			n.window.run(end)
		}
	}
	n.now = end
}

// After has do called when d has passed. do must not wait for an operation.
func (n *Network) After(d time.Duration, do func()) {
	n.errands++
	n.agenda.push(appointment{at: n.now.Add(max(d, 0)), order: uint64(n.errands), action: deed(do)})
}

func (n *Network) next() {
	n.checkpoint()
	n.lane.next()
}

// Nodes returns the honest nodes in order of creation: the first servers, the
// clients, then all later ones. The caller must not change the slice.
func (n *Network) Nodes() []*Node { return n.nodes }

// Closest returns the k servers closest to key that are up and answer, by brute
// force. Attackers count.
func (n *Network) Closest(key string) []*Node {
	return n.everyone.closest(kadt.KeyOf(key), n.world.Config.BucketSize, (*Node).answers)
}

// Partition cuts the nodes for which apart is true off from the others.
func (n *Network) Partition(apart func(*Node) bool) {
	for _, node := range n.nodes {
		node.apart = apart(node)
	}
	n.split = true
}

// Heal ends a partition.
func (n *Network) Heal() { n.split = false }

// SetFaults changes World.Loss, Duplicates and Late from now on.
func (n *Network) SetFaults(loss, duplicates, late float64) {
	n.world.Loss, n.world.Duplicates, n.world.Late = loss, duplicates, late
}

// TraceHash is a hash over every event and command so far.
func (n *Network) TraceHash() string { return fmt.Sprintf("%016x", n.trace) }

// Err returns the first breach of the core's contracts, or failure of a
// datastore, that the network has seen.
func (n *Network) Err() error { return n.err }

func (n *Network) chance(p float64) bool { return p > 0 && n.rng.Float64() < p }

func (n *Network) between(least, most time.Duration) time.Duration {
	return least + time.Duration(n.rng.Int64N(int64(most-least)+1))
}
