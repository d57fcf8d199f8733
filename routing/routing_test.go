package routing_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
)

var (
	self = kadtest.Peer(0)
	// far holds peers of bucket 0.
	far      = kadtest.InBucket(self.Key(), 0, 12)
	findNode = &kadt.Message{Type: kadt.FindNode, Key: "some key"}
)

func ExampleTable() {
	table := routing.NewTable(self.Target(), kadt.Private("/example"), new(kadt.DefaultConfig()))
	for _, p := range far {
		table.AddNode(p)
	}
	nearest := table.NearestNodes(far[3].Key(), 5)
	fmt.Println(table.Len(), len(nearest), nearest[0] == far[3])
	// Output: 12 5 true
}

// node steps some machines on one table, with k = 4.
type node struct {
	now      kadt.Time
	table    *routing.Table
	rng      *rand.Rand
	machines []kadt.Machine
}

func newNode(swarm kadt.Swarm) *node {
	cfg := kadt.DefaultConfig()
	cfg.BucketSize = 4
	return &node{now: kadtest.Epoch, table: routing.NewTable(self.Target(), swarm, &cfg), rng: rand.New(rand.NewPCG(1, 2))}
}

// keeper returns a node with admission and probing, to which peers have answered.
func keeper(swarm kadt.Swarm, peers ...*kadt.Peer) (*node, *routing.Admission, *routing.Probe) {
	n := newNode(swarm)
	admission, probe := routing.NewAdmission(n.table), routing.NewProbe(n.now, n.table, n.rng)
	n.machines = []kadt.Machine{admission, probe}
	for _, p := range peers {
		n.now++
		n.replied(kadt.Command{Peer: p, Request: findNode})
	}
	return n, admission, probe
}

func (n *node) step(ev kadt.Event) (out []kadt.Command) {
	// Copies must do as well.
	if ev.Request != nil {
		ev.Request = new(*ev.Request)
	}
	if ev.Task != nil {
		ev.Task = new(*ev.Task)
	}
	for _, m := range n.machines {
		out = m.Step(n.now, ev, out)
	}
	return out
}

func (n *node) replied(cmd kadt.Command, closer ...*kadt.Peer) []kadt.Command {
	return n.step(kadt.Event{Kind: kadt.Replied, Peer: cmd.Peer, Request: cmd.Request, Reply: &kadt.Message{Closer: closer}})
}

func (n *node) failed(cmd kadt.Command, cause kadt.Cause) []kadt.Command {
	return n.step(kadt.Event{Kind: kadt.Failed, Peer: cmd.Peer, Request: cmd.Request, Cause: cause})
}

// wait moves on to the last machine's deadline, and ticks.
func (n *node) wait() (time.Duration, []kadt.Command) {
	due, _ := n.machines[len(n.machines)-1].Deadline()
	waited := max(due.Sub(n.now), 0)
	n.now = n.now.Add(waited)
	return waited, n.step(kadt.Event{Kind: kadt.Tick})
}

func (n *node) served() []*kadt.Peer {
	return n.table.Snapshot().Nearest(nil, self.Key(), 100, self.Key())
}

func TestAServerEntersOnlyAfterItHasAnsweredAFindNode(t *testing.T) {
	n, admission, _ := keeper(kadt.Private("/test"))
	require.Empty(t, n.step(kadt.Event{Kind: kadt.Identified, Peer: far[0]}), "a client is not even asked")
	require.Empty(t, n.replied(kadt.Command{Peer: far[1], Request: &kadt.Message{Type: kadt.GetValue}}))

	silent := n.step(kadt.NewIdentified(far[2], true, false))[0]
	require.Empty(t, n.step(kadt.NewIdentified(far[2], true, false)), "one check at a time")
	n.failed(silent, kadt.TimedOut)
	check := n.step(kadt.NewIdentified(far[3], true, false))[0]
	require.Equal(t, kadt.FindNode, check.Request.Type)
	require.Zero(t, n.table.Len())

	require.Equal(t, kadtest.IDs(far[3:4]), kadtest.To(kadt.Added, n.replied(check)))
	require.Equal(t, map[string]uint64{"not a server": 1, "did not answer": 1}, admission.TurnedAway())
}

func TestAPeersOwnWordChangesItsAddressesOrItsRole(t *testing.T) {
	n, _, _ := keeper(kadt.Private("/test"), far[0])
	before, moved := n.table.Snapshot(), kadtest.At(far[0], "/ip4/90.0.0.1/tcp/1")
	n.step(kadt.NewIdentified(moved, true, false))
	require.Equal(t, []*kadt.Peer{moved}, n.served())
	require.Equal(t, far[:1], before.Buckets()[0], "a snapshot never changes")
	require.Len(t, kadtest.Of(kadt.Removed, n.step(kadt.Event{Kind: kadt.Identified, Peer: moved})), 1)
}

func TestAminoLimitsScopeAndAddressGroups(t *testing.T) {
	crowd := func(p *kadt.Peer) *kadt.Peer { return kadtest.At(p, p.Info().Addrs[0].String(), "/ip4/90.1.0.1/tcp/1") }
	deeper := kadtest.InBucket(self.Key(), 1, 2)
	n, admission, _ := keeper(kadt.Amino(), kadtest.At(far[5], "/ip4/10.0.0.1/tcp/1"),
		crowd(far[0]), crowd(far[1]), crowd(far[2]), crowd(deeper[0]), crowd(deeper[1]), far[3])
	require.ElementsMatch(t, kadtest.IDs([]*kadt.Peer{far[0], far[1], deeper[0], far[3]}), kadtest.IDs(n.served()))
	require.Equal(t, map[string]uint64{"no address in scope": 1, "address group full": 2}, admission.TurnedAway())

	n.step(kadt.NewIdentified(crowd(far[3]), true, false))
	require.Equal(t, 3, n.table.Len(), "moving into a full group costs the seat")
}

func TestUnsolicitedPeersGetHalfABucketUntilWeHaveExplored(t *testing.T) {
	n, _, _ := keeper(kadt.Private("/test"))
	arrive := func() {
		for _, p := range far {
			for _, check := range n.step(kadt.NewIdentified(p, true, true)) {
				n.replied(check)
			}
		}
	}
	arrive()
	require.Equal(t, 2, n.table.Len())
	n.table.SetExplored()
	arrive()
	require.Equal(t, 4, n.table.Len())
}

func TestOnlyIdentitiesWithProofOfWorkEnter(t *testing.T) {
	swarm := kadt.Private("/test")
	swarm.Difficulty = 3
	n, admission, _ := keeper(swarm, kadtest.Nearest(self.Key(), 64)...)
	require.NotEmpty(t, n.served())
	for _, p := range n.served() {
		key := p.Key()
		require.Less(t, kadt.KeyOf(string(key[:]))[0], byte(1<<5))
	}
	require.Greater(t, admission.TurnedAway()["no proof of work"], uint64(45))
}

func TestAFullBucketReplacesItsOldestPeerOnlyIfThatFails(t *testing.T) {
	n, _, _ := keeper(kadt.Private("/test"), far[:4]...)
	require.Empty(t, n.replied(kadt.Command{Peer: far[4], Request: findNode}), "all were heard just now")

	n.now = n.now.Add(10 * time.Minute)
	probe := n.replied(kadt.Command{Peer: far[5], Request: findNode})[0]
	require.Same(t, far[0], probe.Peer)
	n.replied(probe)
	require.ElementsMatch(t, far[:4], n.served())

	probe = n.replied(kadt.Command{Peer: far[6], Request: findNode})[0]
	require.Same(t, far[1], probe.Peer)
	n.failed(probe, kadt.Unreachable)
	require.NotContains(t, n.served(), far[1], "nobody is referred to a suspect")

	n.now = n.now.Add(5 * time.Second)
	witness := n.step(kadt.Event{Kind: kadt.Heard, Peer: far[7]})[0]
	recheck := n.replied(witness)[0]
	out := n.failed(recheck, kadt.Unreachable)
	require.Equal(t, kadtest.IDs(far[1:2]), kadtest.To(kadt.Removed, out))
	require.Equal(t, kadtest.IDs(far[6:7]), kadtest.To(kadt.Added, out), "the newest replacement takes the seat")
}

func TestARoundProbesThoseUnheardForFiveMinutes(t *testing.T) {
	n, _, _ := keeper(kadt.Private("/test"), far[:3]...)
	n.now = n.now.Add(7 * time.Minute)
	n.step(kadt.Event{Kind: kadt.Heard, Peer: far[1]})
	waited, out := n.wait()
	require.InDelta(t, 3*time.Minute, waited, float64(time.Second))
	require.Equal(t, kadtest.IDs([]*kadt.Peer{far[0], far[2]}), kadtest.To(kadt.Send, out))
}

func TestOurOwnFaultsAreNotHeldAgainstAPeer(t *testing.T) {
	n, _, _ := keeper(kadt.Private("/test"), far[0])
	for _, cause := range []kadt.Cause{kadt.Aborted, kadt.Limited, kadt.Refused} {
		n.failed(kadt.Command{Peer: far[0], Request: findNode}, cause)
	}
	require.Equal(t, far[:1], n.served())
}

func TestTheTableOutlastsAnOutage(t *testing.T) {
	n, _, probe := keeper(kadt.Private("/test"), far[:4]...)
	for end := n.now.Add(time.Hour); n.now < end; {
		for _, out := n.wait(); len(out) > 0; {
			out = append(out[1:], n.failed(out[0], kadt.Unreachable)...)
		}
	}
	require.True(t, probe.Offline())
	require.Equal(t, 4, n.table.Len())
	require.Len(t, n.table.NearestNodes(self.Key(), 4), 4, "lookups still have somewhere to start")

	waited, out := n.wait()
	require.LessOrEqual(t, waited, 15*time.Second)
	for len(out) > 0 {
		out = append(out[1:], n.replied(out[0])...)
	}
	require.False(t, probe.Offline())
	require.ElementsMatch(t, far[:4], n.served())
}

func TestARecheckThatWaitedUntilAnOutageEvictsNobody(t *testing.T) {
	n, _, _ := keeper(kadt.Private("/test"), far[:2]...)
	n.failed(kadt.Command{Peer: far[0], Request: findNode}, kadt.Unreachable)
	_, witness := n.wait()
	recheck := n.replied(witness[0])
	require.Equal(t, kadtest.IDs(far[:1]), kadtest.To(kadt.Send, recheck))

	n.now = n.now.Add(time.Minute)
	n.failed(recheck[0], kadt.Unreachable)
	require.Equal(t, 2, n.table.Len())

	_, witness = n.wait()
	n.failed(n.replied(witness[0])[0], kadt.Unreachable)
	require.Equal(t, 1, n.table.Len(), "the next recheck has its proof")
}

func bootstrapping(peers ...*kadt.Peer) (*node, *routing.Bootstrap, []kadt.Command) {
	n := newNode(kadt.Private("/test"))
	b := routing.NewBootstrap(n.now, n.table, n.rng)
	n.machines = []kadt.Machine{routing.NewAdmission(n.table), b}
	n.wait()
	return n, b, n.step(kadt.Event{Kind: kadt.Supplied, Peers: peers})
}

func TestBootstrapAsksAllButItselfAndJoinsThroughTheFirstAnswer(t *testing.T) {
	n, b, sends := bootstrapping(far[0], self, far[1], far[0])
	require.Equal(t, kadtest.IDs(far[:2]), kadtest.To(kadt.Send, sends))

	run := kadtest.Of(kadt.Run, n.replied(sends[1], far[5]))[0]
	require.Equal(t, self.Target(), run.Task.Target)
	require.Equal(t, []*kadt.Peer{far[1], far[5]}, run.Task.Via)
	n.step(kadt.Event{Kind: kadt.Finished, Task: run.Task, Result: &kadt.Result{Peers: far[1:2]}})
	require.Equal(t, 1, b.Joins())

	// A period later the other one answers, perhaps from beyond a healed split.
	n.failed(sends[0], kadt.Unreachable)
	waited, _ := n.wait()
	require.Greater(t, waited, 7*time.Minute)
	sends = n.step(kadt.Event{Kind: kadt.Supplied, Peers: far[:2]})
	require.Empty(t, n.replied(sends[1]))
	require.Equal(t, far[:1], kadtest.Of(kadt.Run, n.replied(sends[0]))[0].Task.Via)
}

func TestBootstrapBacksOffAndExplains(t *testing.T) {
	n, b, sends := bootstrapping(far[0])
	for _, seconds := range []time.Duration{1, 2, 4, 8, 16, 32, 60, 60} {
		n.step(kadt.Event{Kind: kadt.Failed, Peer: far[0], Request: sends[0].Request, Detail: "connection refused"})
		waited, out := n.wait()
		require.Equal(t, seconds*time.Second, waited)
		require.Equal(t, kadt.Supply, out[0].Kind)
		sends = n.step(kadt.Event{Kind: kadt.Supplied, Peers: far[:1]})
	}
	require.Equal(t, "bootstrap peer "+far[0].String()+": unreachable (connection refused)", b.Explain())
}

func TestARefreshLooksUpRandomKeysThenUnfullBucketsThenItself(t *testing.T) {
	n := newNode(kadt.Private("/test"))
	for depth, count := range []int{4, 2, 0, 4} {
		for _, p := range kadtest.InBucket(self.Key(), depth, count) {
			n.table.AddNode(p)
		}
	}
	r := routing.NewRefresh(n.table, n.rng)
	n.machines = []kadt.Machine{r}
	swarm := kadtest.Nearest(self.Key(), 1000)
	const fromAfar = -1
	round := func(out []kadt.Command) (depths []int) {
		for len(out) > 0 {
			task := out[0].Task
			depths = append(depths, self.Key().CommonPrefixLength(task.Target.Key))
			if task.Via != nil {
				require.Equal(t, self.Target(), task.Target)
				require.Zero(t, self.Key().CommonPrefixLength(task.Via[0].Key()))
				depths[len(depths)-1] = fromAfar
			}
			result := &kadt.Result{Peers: kadtest.Sorted(task.Target.Key, swarm)[:4]}
			out = n.step(kadt.Event{Kind: kadt.Finished, Task: task, Result: result})
		}
		return depths
	}
	require.Equal(t, []int{1, 2, 256}, round(n.step(kadt.Event{Kind: kadt.Rejoin}))[10:])

	waited, out := n.wait()
	require.LessOrEqual(t, waited, time.Second)
	require.Equal(t, []int{256}, round(out), "a node that has just joined looks at its neighbours again")
	for i := range 22 {
		waited, out = n.wait()
		require.InDelta(t, 9*time.Minute, waited, float64(time.Minute+time.Second))
		require.Equal(t, [][]int{{1, 2, fromAfar, 256}, {1, 2, 256}}[i%2], round(out)[1:])
	}
	require.InEpsilon(t, 1000, r.Size(), 0.2)
}

func TestAutoModeChangesOnceWhenReachabilityFlipsEveryTwentySeconds(t *testing.T) {
	n := newNode(kadt.Amino())
	n.machines = []kadt.Machine{routing.NewModeSwitch(n.now, kadt.ModeAuto, kadt.DefaultConfig().ModeHold)}
	var out []kadt.Command
	for i := range 100 {
		n.now = n.now.Add(20 * time.Second)
		out = append(out, n.step(kadt.Event{Kind: kadt.Tick})...)
		out = append(out, n.step(kadt.NewReachability(i%2 == 0))...)
	}
	require.Equal(t, []kadt.Command{kadt.NewServe(true)}, out)

	waited, out := n.wait()
	require.Equal(t, 2*time.Minute, waited)
	require.Equal(t, []kadt.Command{{Kind: kadt.Serve}}, out)
}

func TestANodeWhoseSeatsAreAllHeldByTheDeadTakesWhoeverComesToIt(t *testing.T) {
	n, _, _ := keeper(kadt.Private("/test"), far[:4]...)
	for _, p := range far[:4] {
		n.failed(kadt.Command{Peer: p, Request: findNode}, kadt.Unreachable)
	}
	check := n.step(kadt.NewIdentified(far[4], true, true))[0]
	require.Equal(t, far[4], check.Peer)
	n.now = n.now.Add(5 * time.Second)
	for _, recheck := range n.replied(check) {
		n.failed(recheck, kadt.Unreachable)
	}
	require.Equal(t, far[4:5], n.served())
}
