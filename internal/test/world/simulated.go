package world

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/internal/rawnode"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
	"github.com/kadenza-dht/kadenza/sim"
)

// SimulatedScale is what the simulator can afford.
func SimulatedScale() Scale { return Scale{Nodes: 200, NodeHours: 20, Attacks: true} }

// Simulated is the [Stage] of package sim.
type Simulated struct {
	// Journal has that of the present life of the node Recorded, if that is not negative.
	Journal  *bytes.Buffer
	Recorded int

	net      *sim.Network
	nodes    []*sim.Node
	backdrop int
	requests int
	sent     map[*sim.Node]int
	err      error
	open     []*simulatedCall
}

type simulatedCall struct {
	*Call
	node  *sim.Node
	began time.Duration
	// op is nil until Begin has returned.
	op *sim.Op
}

// Simulate returns the stage for a plan.
func Simulate(p *Plan) (*Simulated, error) {
	w := sim.Ideal()
	w.Seed, w.Swarm, w.Config, w.ConnectionLimit, w.Attack = p.Seed, p.Swarm, p.Config, p.Connections, p.Attack
	w.Validators = record.Validators{ranked: kadtest.Versions{}, unranked: kadtest.Unranked{}}
	// Each of the two last miles is up to twice the mean.
	w.Regions[0].RoundTrips[0], w.LastMile = p.RoundTrip*3/5, p.RoundTrip/10
	w.Nodes, w.NoUpkeep = 1, p.Attack.Kind != ""
	if w.NoUpkeep {
		w.Nodes = backdrop
	}
	if p.Attack.Kind == sim.Censor && p.Seed%2 == 0 {
		w.Seed = thinnestAroundKey(w)
	}
	net, err := sim.New(w)
	if err != nil {
		return nil, err
	}
	s := &Simulated{net: net, Recorded: -1, sent: map[*sim.Node]int{}}
	if w.NoUpkeep {
		s.nodes = slices.Clone(net.Nodes())
	} else {
		net.Nodes()[0].Stop() // a world needs one, and the plan's own nodes join for real
	}
	s.backdrop, net.OnStep = len(s.nodes), s.onStep
	return s, nil
}

// thinnestAroundKey returns, of some seeds, the one that leaves the censor's key the fewest honest
// neighbours. A defence fails there first.
func thinnestAroundKey(w sim.World) (thinnest uint64) {
	const seeds = 100
	var widest kadt.Key
	w.Attack, w.Seed = sim.Attack{}, w.Seed*seeds
	for range seeds {
		w.Seed++
		net, _ := sim.New(w) // it is no less valid without the attack
		second := net.Closest(sim.Key(0))[1].Peer().Key().Xor(kadt.KeyOf(sim.Key(0)))
		if second.Compare(widest) > 0 {
			thinnest, widest = w.Seed, second
		}
	}
	return thinnest
}

// Backdrop implements [Stage].
func (s *Simulated) Backdrop() int { return s.backdrop }

// Attackers implements [Stage].
func (s *Simulated) Attackers() []*kadt.Peer { return s.net.Attackers() }

// Add implements [Stage].
func (s *Simulated) Add(client bool, bootstrap []int) {
	spec := sim.Spec{Bootstrap: s.numbered(bootstrap)}
	if client {
		spec.Mode = kadt.ModeClient
	}
	if len(s.nodes) == s.Recorded {
		s.Journal = new(bytes.Buffer)
		spec.Journal = s.Journal
	}
	node, err := s.net.Add(spec)
	s.nodes, s.err = append(s.nodes, node), cmp.Or(s.err, err)
}

func (s *Simulated) numbered(numbers []int) []*sim.Node {
	nodes := []*sim.Node{}
	for _, i := range numbers {
		nodes = append(nodes, s.nodes[i])
	}
	return nodes
}

// Strike implements [Stage].
func (s *Simulated) Strike(f sim.Fault, nodes []int) {
	s.err = cmp.Or(s.err, s.net.Strike(f, s.numbered(nodes)...))
	if slices.Contains(nodes, s.Recorded) && !s.nodes[s.Recorded].Up() {
		s.Journal = new(bytes.Buffer)
		s.nodes[s.Recorded].Record(s.Journal)
	}
	s.collect()
}

// EndJournal completes the journal, by stopping its node.
func (s *Simulated) EndJournal() { s.nodes[s.Recorded].Stop() }

// Begin implements [Stage].
func (s *Simulated) Begin(c *Call) {
	node := s.nodes[c.Node]
	task := kadt.Task{Count: c.Count, Lifetime: c.Lifetime}
	if len(c.Keys) > 0 {
		task.Target = kadt.NewTarget(c.Keys[0])
	}
	switch c.Do {
	case StartProviding:
		c.Outcome = Outcome{Returned: true, Err: node.StartProviding(c.Keys...)}
		return
	case StartRepublishing:
		c.Outcome = Outcome{Returned: true, Err: node.StartRepublishing(c.Keys[0], []byte(c.Value))}
		return
	case StopProviding, StopRepublishing:
		c.Outcome = Outcome{Returned: true, Err: node.StopPublishing(c.Keys...)}
		return
	case Put:
		task.Value = []byte(c.Value)
	case ProvideMany, Withdraw:
		for items := range rawnode.Batches(c.Keys) {
			task.Items = items
		}
	}
	task.Kind = map[string]kadt.TaskKind{
		Closest: kadt.TaskClosest, FindPeer: kadt.TaskFindPeer, Put: kadt.TaskPutValue, Get: kadt.TaskGetValue, Provide: kadt.TaskProvide,
		ProvideMany: kadt.TaskProvideMany, FindProviders: kadt.TaskFindProviders, HandOver: kadt.TaskHandOver, WaitJoined: kadt.TaskJoin,
		Withdraw: kadt.TaskWithdraw, WatchValue: kadt.TaskWatchValue, WatchProviders: kadt.TaskWatchProviders,
	}[c.Do]
	call := &simulatedCall{Call: c, node: node, began: s.net.Elapsed()}
	s.open = append(s.open, call)
	call.op = node.Begin(task)
	if c.Deadline > 0 {
		s.net.After(c.Deadline, func() { s.cancel(call) })
	}
	s.collect()
}

// cancel does what the coordinator does when a context ends.
func (s *Simulated) cancel(c *simulatedCall) {
	switch {
	case c.Returned:
	case c.op.Returned: // and it waits for the whole write
		s.end(c, &kadt.Result{Err: kadt.ErrCanceled})
	default:
		c.op.Cancel()
	}
}

func (s *Simulated) onStep(node *sim.Node, ev kadt.Event, commands []kadt.Command) {
	for i := range commands {
		if commands[i].Kind == kadt.Send {
			s.requests++
			s.sent[node]++
		}
	}
	for _, c := range s.open {
		if c.node != node || c.Returned {
			continue
		}
		if c.op == nil && ev.Kind == kadt.Start {
			c.Op = ev.Op
		}
		c.follow(&ev, nil)
		for i := range commands {
			if cmd := &commands[i]; cmd.Op == c.Op && !c.Returned {
				s.obey(c, cmd)
			}
		}
	}
}

func (s *Simulated) obey(c *simulatedCall, cmd *kadt.Command) {
	c.follow(nil, cmd)
	switch {
	case cmd.Kind == kadt.Found && c.Do == WatchValue:
		c.Changes = append(c.Changes, sim.Change{Value: cmd.Record.Value})
	case cmd.Kind == kadt.Found && c.Do == WatchProviders:
		c.Changes = append(c.Changes, sim.Change{Provider: cmd.Peer, Gone: cmd.IsGone()})
	case cmd.Kind == kadt.Found && cmd.Peer != nil:
		c.Peers, c.FoundAfter = append(c.Peers, cmd.Peer), append(c.FoundAfter, s.net.Elapsed()-c.began)
	case cmd.Kind == kadt.Return && !c.Whole, cmd.Kind == kadt.Settled, cmd.Kind == kadt.Done:
		s.end(c, cmd.Result)
	}
}

func (s *Simulated) end(c *simulatedCall, result *kadt.Result) {
	c.Returned, c.Took, c.Err, c.Got = true, s.net.Elapsed()-c.began, result.Err, string(result.Value)
	if c.Do != FindProviders {
		c.Peers = slices.Clone(result.Peers)
	}
}

// collect drops the calls that have returned. One whose node has stopped, or whose store has
// refused it, does so without a step.
func (s *Simulated) collect() {
	s.open = slices.DeleteFunc(s.open, func(c *simulatedCall) bool {
		if c.op.Done && !c.Returned {
			s.end(c, &c.op.Result)
		}
		return c.Returned
	})
}

// Advance implements [Stage].
func (s *Simulated) Advance(d time.Duration) {
	s.net.Advance(d)
	s.collect()
}

// Peer implements [Stage].
func (s *Simulated) Peer(node int) *kadt.Peer { return s.nodes[node].Peer() }

// Status implements [Stage].
func (s *Simulated) Status(node int) Status {
	status := s.nodes[node].Status()
	return Status{Joined: status.Joined, Reason: status.Reason, Table: status.Table, Undialable: status.Undialable, Size: status.Size, Sent: s.sent[s.nodes[node]]}
}

// Value implements [Stage].
func (s *Simulated) Value(node int, key string) string { return string(s.nodes[node].Value(key)) }

// Providers implements [Stage].
func (s *Simulated) Providers(node int, key string) []peer.ID {
	return kadtest.IDs(s.nodes[node].Providers(key))
}

// Kept implements [Stage].
func (s *Simulated) Kept(node int, key string) *kadt.Item { return s.nodes[node].Kept(key) }

// Dialed implements [Stage].
func (*Simulated) Dialed(_, _ int) bool { return false }

// Requests implements [Stage].
func (s *Simulated) Requests() int { return s.requests }

// Err implements [Stage].
func (s *Simulated) Err() error { return cmp.Or(s.err, s.net.Err()) }
