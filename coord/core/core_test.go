package core_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

// A core can be driven by hand. Here the driver plays a network in which every
// peer answers after 30 ms and knows nobody else.
func Example() {
	now := kadt.Time(time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC).UnixNano())
	node, err := core.New(now, core.Params{Self: "self", Swarm: kadt.Private("/example/kad/1.0.0"), Config: kadt.DefaultConfig(), Seed: 1})
	if err != nil {
		panic(err)
	}
	lookup := &kadt.Task{Kind: kadt.TaskClosest, Target: kadt.NewTarget("some key")}
	for events := []kadt.Event{{Kind: kadt.Start, Op: 1, Task: lookup}}; len(events) > 0; events = events[1:] {
		now = now.Add(30 * time.Millisecond)
		for _, cmd := range node.Step(now, events[0], nil) {
			switch cmd.Kind {
			case kadt.Supply:
				events = append(events, kadt.Event{Kind: kadt.Supplied, Peers: []*kadt.Peer{kadtest.Peer(1)}})
			case kadt.Send:
				events = append(events, kadt.Event{Kind: kadt.Replied, ID: cmd.ID, Reply: &kadt.Message{Type: cmd.Request.Type}})
			case kadt.Done:
				fmt.Println("operation", cmd.Op, "found", len(cmd.Result.Peers), "peer")
			default:
			}
		}
	}
	// Output: operation 1 found 1 peer
}

// driver holds a core that has joined, with peers 1 to n in its table.
type driver struct {
	*core.Core
	now kadt.Time
	ops kadt.OpID
}

func newDriver(tb testing.TB, n int, change func(*kadt.Config)) *driver {
	params := core.Params{Self: kadtest.ID(0), Swarm: kadt.Private("/test"), Config: kadt.DefaultConfig()}
	params.Config.RefreshInterval = 1000 * time.Hour
	if change != nil {
		change(&params.Config)
	}
	c, err := core.New(kadtest.Epoch, params)
	require.NoError(tb, err)
	d := &driver{Core: c, now: kadtest.Epoch}
	d.step(kadt.Event{Kind: kadt.Restored, Peers: kadtest.Nearest(kadt.Key{}, n), Yes: true})
	d.step(kadt.Event{Kind: kadt.Supplied})
	return d
}

func (d *driver) step(ev kadt.Event) []kadt.Command { return d.Step(d.now, ev, nil) }

func (d *driver) lookUp() []kadt.Command {
	d.ops++
	return d.step(kadt.Event{Kind: kadt.Start, Op: d.ops, Task: &kadt.Task{Target: kadt.NewTarget(fmt.Sprint(d.ops))}})
}

func (d *driver) reply(send kadt.Command) []kadt.Command {
	return d.step(kadt.Event{Kind: kadt.Replied, ID: send.ID, Reply: &kadt.Message{Type: send.Request.Type}})
}

func (d *driver) wait() (time.Duration, []kadt.Command) {
	due, _ := d.Deadline()
	waited := due.Sub(d.now)
	d.now = due
	return waited, d.step(kadt.Event{Kind: kadt.Tick})
}

func TestTheSlowThresholdFollowsRecentRepliesAndTellsNewConnectionsFromOpenOnes(t *testing.T) {
	d := newDriver(t, 1, nil)
	threshold := func(replies time.Duration) time.Duration {
		for range 300 {
			send := d.lookUp()[0]
			d.now = d.now.Add(replies)
			d.reply(send)
		}
		send := d.lookUp()[0]
		due, _ := d.Deadline()
		defer d.reply(send)
		return due.Sub(d.now)
	}
	require.InEpsilon(t, 3*time.Second, threshold(2*time.Second), 0.15)
	d.step(kadt.Event{Kind: kadt.Connected, Peer: kadtest.Peer(1)})
	require.Equal(t, kadt.DefaultConfig().MinPatience, threshold(time.Millisecond))
	require.InEpsilon(t, 900*time.Millisecond, threshold(600*time.Millisecond), 0.15)
	d.step(kadt.Event{Kind: kadt.Disconnected, Peer: kadtest.Peer(1)})
	require.InEpsilon(t, 3*time.Second, threshold(2*time.Second), 0.15)
}

func TestSlowHandshakesAtTheStartDoNotSetTheThresholdForGood(t *testing.T) {
	d := newDriver(t, 1, nil)
	answer := func(after time.Duration) {
		for range 100 {
			send := d.lookUp()[0]
			d.now = d.now.Add(after)
			d.reply(send)
		}
	}
	answer(2 * time.Second)
	d.step(kadt.Event{Kind: kadt.Connected, Peer: kadtest.Peer(1)})
	answer(time.Millisecond)
	d.step(kadt.Event{Kind: kadt.Disconnected, Peer: kadtest.Peer(1)})
	d.lookUp()
	waited, _ := d.wait()
	require.Equal(t, kadt.DefaultConfig().MinPatience, waited)
}

func TestARequestThatTimesOutIsAbortedAndItsOutcomeEndsTheOperation(t *testing.T) {
	d := newDriver(t, 1, nil)
	send := d.lookUp()[0]
	d.wait()
	_, out := d.wait()
	require.Equal(t, 10*time.Second, d.now.Sub(kadtest.Epoch))
	require.Equal(t, []kadt.Command{{Kind: kadt.Abort, ID: send.ID}}, out)

	done := kadtest.Of(kadt.Done, d.step(kadt.Event{Kind: kadt.Failed, ID: send.ID, Cause: kadt.Aborted}))
	require.ErrorContains(t, done[0].Result.Err, "timed out")
	require.Empty(t, d.reply(send), "a second outcome is ignored")
}

func TestAReplyOfTheWrongKindIsAFailure(t *testing.T) {
	d := newDriver(t, 1, nil)
	out := d.step(kadt.Event{Kind: kadt.Replied, ID: d.lookUp()[0].ID, Reply: &kadt.Message{Type: kadt.Ping}})
	require.ErrorContains(t, kadtest.Of(kadt.Done, out)[0].Result.Err, "malformed reply")
}

func TestLimitsOnRequestsInAllPerPeerAndOnOperations(t *testing.T) {
	d := newDriver(t, 10, func(c *kadt.Config) { c.MaxInFlight, c.MaxOperations = 3, 1 })
	sends := d.lookUp()
	require.Len(t, sends, 3)
	require.Len(t, d.reply(sends[0]), 1)
	require.ErrorIs(t, d.lookUp()[0].Result.Err, kadt.ErrBusy)

	d = newDriver(t, 1, func(c *kadt.Config) { c.MaxInFlightPerPeer = 2 })
	first := d.lookUp()[0]
	require.Len(t, d.lookUp(), 1)
	require.Empty(t, d.lookUp())
	require.Equal(t, kadt.OpID(3), kadtest.Of(kadt.Send, d.reply(first))[0].Op)
}

func TestTheCallerGoesFirstAndUpkeepNeverStarves(t *testing.T) {
	d := newDriver(t, 20, func(c *kadt.Config) { c.MaxInFlight = 1 })
	sends := kadtest.Of(kadt.Send, d.step(kadt.Event{Kind: kadt.Rejoin}))
	for range 10 {
		d.lookUp()
	}
	upkeep := 0
	for range 50 {
		sends = kadtest.Of(kadt.Send, d.reply(sends[0]))
		if sends[0].Op == 0 {
			upkeep++
		}
	}
	require.Equal(t, 10, upkeep)
}

func TestDialsWaitForTheirSecondAndOpenConnectionsDoNot(t *testing.T) {
	d := newDriver(t, 10, func(c *kadt.Config) { c.DialsPerSecond, c.MinPatience = 3, 5*time.Second })
	d.step(kadt.Event{Kind: kadt.Connected, Peer: kadtest.Peer(7)})
	require.Len(t, d.lookUp(), 4)
	waited, out := d.wait()
	require.Equal(t, time.Second, waited)
	require.Len(t, out, 3)
}

func TestACallWaitsForTheJoinAndThenFailsWithTheCause(t *testing.T) {
	d := newDriver(t, 0, nil)
	d.step(kadt.Event{Kind: kadt.Identified, Peer: kadtest.Peer(1)})
	var done []kadt.Command
	for out := d.lookUp(); len(done) == 0; done = kadtest.Of(kadt.Done, out) {
		if len(kadtest.Of(kadt.Supply, out)) > 0 {
			out = d.step(kadt.Event{Kind: kadt.Supplied})
		} else {
			_, out = d.wait()
		}
	}
	require.Equal(t, 2*time.Second, d.now.Sub(kadtest.Epoch))
	require.ErrorIs(t, done[0].Result.Err, kadt.ErrNoPeers)
	require.ErrorContains(t, done[0].Result.Err, "no peer is a server")
}

func TestSignedAddressesOutrankHearsay(t *testing.T) {
	d, signed := newDriver(t, 1, nil), kadtest.Peer(2)
	hearsay := kadtest.At(signed, "/ip4/90.0.0.1/tcp/1")
	send := d.step(kadt.Event{Kind: kadt.Replied, ID: d.lookUp()[0].ID, Reply: &kadt.Message{Type: kadt.FindNode, Closer: []*kadt.Peer{hearsay}}})[0]
	d.step(kadt.Event{Kind: kadt.Connected, Peer: signed})
	require.Empty(t, d.step(kadt.NewIdentified(signed, true, false)), "the request that is out will do as its check")
	require.Same(t, signed, kadtest.Of(kadt.Added, d.reply(send))[0].Peer)
}

// warmLookup starts a lookup in a swarm whose peers all know each other, and
// returns a function that takes one reply and says whether the lookup goes on.
func warmLookup(d *driver, reply *kadt.Message) func() bool {
	out := append(make([]kadt.Command, 0, 256), d.lookUp()...)
	reply.Closer = kadtest.Sorted(kadt.KeyOf(out[0].Request.Key), d.Status(d.now).Table)[:20]
	next := 0
	return func() bool {
		out = d.Step(d.now, kadt.Event{Kind: kadt.Replied, ID: out[next].ID, Reply: reply}, out)
		next++
		return out[next].Kind == kadt.Send
	}
}

func TestAWarmStepThatHandlesAReplyAllocatesNothing(t *testing.T) {
	d, reply := newDriver(t, 1000, nil), &kadt.Message{Type: kadt.FindNode}
	for range 5 {
		for step, going := warmLookup(d, reply), true; going; {
			going = step()
		}
	}
	step := warmLookup(d, reply)
	require.Zero(t, testing.AllocsPerRun(1, func() {
		for range 9 { // twice: AllocsPerRun warms up first
			step()
		}
	}))
}

func BenchmarkStepReply(b *testing.B) {
	d, reply := newDriver(b, 1000, func(c *kadt.Config) { c.DialsPerSecond = 1 << 30 }), &kadt.Message{Type: kadt.FindNode}
	step := warmLookup(d, reply)
	b.ReportAllocs()
	for b.Loop() {
		if !step() {
			b.StopTimer()
			d.now = d.now.Add(time.Millisecond)
			step = warmLookup(d, reply)
			b.StartTimer()
		}
	}
}

func TestAHundredThousandPeersThatEachCallOnceLeaveNothingBehind(t *testing.T) {
	d := newDriver(t, 10, nil)
	for i := range 100_000 {
		p := kadt.NewPeer(kadtest.ID(100+i), kadtest.Peer(1).Addrs()...)
		d.now = d.now.Add(10 * time.Millisecond)
		d.step(kadt.Event{Kind: kadt.Connected, Peer: p})
		checks := d.step(kadt.NewIdentified(p, i%2 == 0, true))
		d.step(kadt.Event{Kind: kadt.Heard, Peer: p})
		d.step(kadt.Event{Kind: kadt.Disconnected, Peer: p})
		for _, check := range checks {
			d.step(kadt.Event{Kind: kadt.Failed, ID: check.ID})
		}
	}
	status := d.Status(d.now)
	require.EqualValues(t, 50_000, status.TurnedAway["not a server"])
	require.Zero(t, status.Tracked+status.InFlight+status.Queued)
	require.Len(t, status.Table, 10)
}

func TestATableIsCheckedOnAClockThatBeginsAtZero(t *testing.T) {
	c, err := core.New(0, core.Params{Self: kadtest.ID(0), Swarm: kadt.Private("/test"), Config: kadt.DefaultConfig()})
	require.NoError(t, err)
	require.Len(t, kadtest.Of(kadt.Send, c.Step(0, kadt.NewRestored(kadtest.Nearest(kadt.Key{}, 2), false), nil)), 2)
}
