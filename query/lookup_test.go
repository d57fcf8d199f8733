package query_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
)

func ExampleNew() {
	cfg, seed := kadt.DefaultConfig(), kadtest.Peer(1)
	setting := query.Setting{Swarm: new(kadt.Private("/example")), Config: &cfg, Seeds: []*kadt.Peer{seed}}
	lookup := query.New(0, &kadt.Task{Kind: kadt.TaskClosest, Target: kadt.NewTarget("key")}, setting)

	send := lookup.Step(0, kadt.Event{Kind: kadt.Start}, nil)[0]
	done := lookup.Step(0, kadt.Event{Kind: kadt.Replied, Peer: seed, Request: send.Request, Reply: &kadt.Message{}}, nil)[0]
	fmt.Println(send.Kind, send.Request.Type, "then", done.Kind, "with", len(done.Result.Peers), "peer")
	// Output: Send FIND_NODE then Done with 1 peer
}

func TestALookupAsksAlphaAtATimeAndThenTheLastRoundAtOnce(t *testing.T) {
	h := start(t, kadt.Task{}, near[20:30], func(s *query.Setting) { s.Config.BucketSize = 8 }).asks(20, 21)
	h.reply(near[20], near[:8]...).asks(0)
	h.reply(near[21]).asks(1)
	h.reply(near[0]).asks(2)
	h.reply(near[1]).asks(3, 4, 5, 6, 7)
	for _, p := range near[2:8] {
		require.Nil(t, h.result(kadt.Done))
		h.reply(p)
	}
	require.Equal(t, near[:8], h.result(kadt.Done).Peers)
	require.Equal(t, 2, h.result(kadt.Done).Hops)
}

func TestTheHardCapCountsOverdueRequestsToo(t *testing.T) {
	h := start(t, kadt.Task{}, near[:4], func(s *query.Setting) { s.Config.LookupInFlight = 2 }).asks(0, 1)
	h.overdue(near[0]).asks()
	h.fail(near[0], kadt.TimedOut).asks(2)
}

func TestAnOverduePeerGivesUpItsPlaceAndItsLateReplyCounts(t *testing.T) {
	h := start(t, kadt.Task{}, near[1:5]).asks(1, 2)
	h.overdue(near[1]).asks(3)
	h.reply(near[1], near[0]).asks()
	h.drain(honest(nil))
	require.Equal(t, near[:4], h.result(kadt.Done).Peers)
}

func TestALookupEndsWithoutOverduePeersOnlyIfBetaHaveAnswered(t *testing.T) {
	h := start(t, kadt.Task{}, near[:3]).overdue(near[0]).reply(near[1]).reply(near[2])
	require.Equal(t, near[1:3], h.result(kadt.Done).Peers)

	h = start(t, kadt.Task{}, near[:2]).overdue(near[0]).reply(near[1])
	require.Nil(t, h.result(kadt.Done))
	require.Equal(t, near[1:2], h.fail(near[0], kadt.TimedOut).result(kadt.Done).Peers)
}

func TestAnOverduePeerThatHasTakenOurConnectionGetsTheTimeOfOneMoreReply(t *testing.T) {
	begin := func(connected bool) *harness {
		return start(t, kadt.Task{}, near[:3], func(s *query.Setting) {
			s.ReplyTime, s.Dialing = time.Second, func(*kadt.Peer) bool { return !connected }
		}).overdue(near[0]).reply(near[1]).reply(near[2])
	}
	require.Equal(t, near[1:3], begin(false).result(kadt.Done).Peers)
	require.Equal(t, near[:3], begin(true).reply(near[0]).result(kadt.Done).Peers)

	h := begin(true)
	due, _ := h.machine.Deadline()
	require.Equal(t, kadtest.Epoch.Add(time.Second), due)
	h.all = h.machine.Step(due, kadt.Event{Kind: kadt.Tick}, nil)
	require.Equal(t, near[1:3], h.result(kadt.Done).Peers)
}

func TestAPeerIsRetriedOnlyAtANewAddress(t *testing.T) {
	moved := kadtest.At(near[0], "/ip4/74.9.9.9/tcp/1")
	h := start(t, kadt.Task{}, near[:4]).fail(near[0], kadt.Unreachable).asks(2)
	h.reply(near[1], near[0]).asks(3)
	h.reply(near[2], moved).asks(0)
	require.True(t, h.last[0].Peer.Covers(moved))
	h.drain(honest(nil))
	require.Equal(t, ranks(0, 1, 2, 3), kadtest.IDs(h.result(kadt.Done).Peers))
}

func TestALookupTakesNeitherItselfNorOutsidersNorACrowdFromAReply(t *testing.T) {
	subnet := func(i int) *kadt.Peer { return kadtest.At(near[i], fmt.Sprintf("/ip4/90.1.0.%d/tcp/1", i)) }
	h := start(t, kadt.Task{}, near[30:31], func(s *query.Setting) {
		s.Swarm, s.Config.BucketSize, s.Config.Alpha = new(kadt.Amino()), 10, 10
	})
	h.reply(near[30], kadtest.Peer(0), kadtest.At(near[0], "/ip4/10.0.0.1/tcp/1"), kadtest.At(near[1]),
		subnet(2), subnet(3), subnet(4), subnet(5), near[6]).asks(2, 3, 4, 6)
}

func TestEndlessReferralsMeetABound(t *testing.T) {
	closer := kadtest.Nearest(target.Key, 2000)
	h := start(t, kadt.Task{}, closer[1999:])
	h.drain(func(cmd kadt.Command) *kadt.Message {
		i := slices.Index(closer, cmd.Peer)
		return &kadt.Message{Closer: closer[max(i-4, 0):i]}
	})
	require.NotNil(t, h.result(kadt.Done))
	require.Less(t, len(h.sent(kadt.FindNode)), 250)
}

func TestRegionQueriesFindThePeersThatDeadEntriesHide(t *testing.T) {
	// Every reply about the target is full of the dead, and of the same two live peers.
	h := start(t, kadt.Task{}, near[3:5]).drain(func(cmd kadt.Command) *kadt.Message {
		if slices.Contains(near[:3], cmd.Peer) {
			return nil
		}
		return honest(near)(cmd)
	})
	require.Equal(t, near[3:7], h.result(kadt.Done).Peers)
}

func TestDisjointPathsShareNoPeer(t *testing.T) {
	h := start(t, kadt.Task{}, near[40:52], func(s *query.Setting) { s.Config.Paths = 3 }).drain(honest(near))
	asked := h.sent(kadt.FindNode)
	slices.Sort(asked)
	require.Equal(t, asked, slices.Compact(slices.Clone(asked)))
	require.Greater(t, len(h.result(kadt.Done).Peers), 4, "the merged result is not cut to k")
	require.Equal(t, near[:4], h.result(kadt.Done).Peers[:4])
}

func TestAnInterruptedLookupEndsOnceWithThePeersThatAnswered(t *testing.T) {
	h := start(t, kadt.Task{}, near[10:14]).reply(near[10], near[:4]...).step(kadt.Event{Kind: kadt.Cancel})
	h.step(kadt.Event{Kind: kadt.Cancel}).reply(near[11]).asks()
	require.ErrorIs(t, h.result(kadt.Done).Err, kadt.ErrCanceled)
	require.Equal(t, near[10:11], h.result(kadt.Done).Peers)

	h = start(t, kadt.Task{Timeout: time.Second}, near[:4])
	due, _ := h.machine.Deadline()
	require.Equal(t, kadtest.Epoch.Add(time.Second), due)
	require.ErrorIs(t, h.machine.Step(due, kadt.Event{Kind: kadt.Tick}, nil)[0].Result.Err, kadt.ErrTimeout)
}

func TestALookupThatNobodyAnswersSaysWhy(t *testing.T) {
	err := start(t, kadt.Task{}, near[:1]).fail(near[0], kadt.Unreachable).result(kadt.Done).Err
	require.ErrorIs(t, err, kadt.ErrNoPeers)
	require.ErrorContains(t, err, near[0].String()+": unreachable")
}
