package query_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
)

var put = kadt.Task{Kind: kadt.TaskPutValue, Value: []byte("v1")}

func TestAWriteReturnsAtAMajorityAndReachesTheSlowAfterwards(t *testing.T) {
	h := start(t, put, near[:4]).overdue(near[0]).reply(near[1]).reply(near[2]).reply(near[3])
	require.Equal(t, ranks(1, 2, 3), h.sent(kadt.PutValue))
	require.Nil(t, h.reply(near[1]).reply(near[2]).result(kadt.Return), "two of four are no majority")
	require.Equal(t, near[1:4], h.reply(near[3]).result(kadt.Return).Peers)

	require.Nil(t, h.step(kadt.Event{Kind: kadt.Cancel}).result(kadt.Done), "the caller can no longer cancel")
	h.reply(near[0]).asks(0).reply(near[0])
	require.Equal(t, near[:4], h.result(kadt.Done).Peers)
}

func TestRefusersGiveTheirPlacesToTheNextClosest(t *testing.T) {
	refusing := func(n int) *kadt.Result {
		return start(t, put, near[20:24]).drain(func(cmd kadt.Command) *kadt.Message {
			if cmd.Request.Type == kadt.PutValue && slices.Contains(near[:n], cmd.Peer) {
				return nil
			}
			return honest(near)(cmd)
		}).result(kadt.Done)
	}
	require.NoError(t, refusing(1).Err)
	require.Equal(t, near[1:5], refusing(1).Peers[:4])
	require.ErrorIs(t, refusing(2).Err, kadt.ErrNotStored, "two of the closest four are no majority")
	require.Equal(t, near[2:6], refusing(2).Peers[:4])
	require.ErrorIs(t, refusing(4).Err, kadt.ErrNotStored)
	require.ErrorContains(t, refusing(64).Err, near[0].String()+": refused")
}

func TestAWriteToASurroundedKeyReachesTheWholeRadius(t *testing.T) {
	// In a swarm of 12, four peers should fill a third of the keyspace. So many more make it reach twice as far.
	h := start(t, put, near[40:44], func(s *query.Setting) { s.Size = 12 }).drain(honest(near))
	inside := slices.IndexFunc(near, func(p *kadt.Peer) bool { return p.Key().Xor(target.Key).Head() > 1<<65/3 })
	require.Greater(t, inside, 24)
	require.True(t, h.result(kadt.Done).Surrounded)
	require.Equal(t, near[:inside], h.result(kadt.Done).Peers)
}

func holding(value string) kadt.Message {
	return kadt.Message{Record: &kadt.Record{Key: target.Preimage, Value: []byte(value)}}
}

func (h *harness) judge(value string, verdict kadt.Verdict) {
	h.t.Helper()
	judges := kadtest.Of(kadt.Judge, h.last)
	require.Len(h.t, judges, 1)
	require.Equal(h.t, value, string(judges[0].Record.Value))
	h.step(kadt.Event{Kind: kadt.Judged, Verdict: verdict})
}

func TestAReadJudgesEachVersionOnceAndRepairsThoseWhoLackTheBest(t *testing.T) {
	h := start(t, kadt.Task{Kind: kadt.TaskGetValue, Count: 3}, near[:4])
	h.answer(near[0], holding("v1")).judge("v1", kadt.Better)
	h.answer(near[1], holding("v2")).judge("v2", kadt.Better)
	require.Nil(t, h.result(kadt.Return))
	require.Equal(t, "v2", string(h.answer(near[2], holding("v2")).result(kadt.Return).Value))
	require.Len(t, kadtest.Of(kadt.Judge, h.all), 2)
	require.Len(t, kadtest.Of(kadt.Found, h.all), 2)

	h.reply(near[3]).asks(0, 3)
	require.Equal(t, "v2", string(h.last[0].Request.Record.Value))
	require.NotNil(t, h.drain(honest(nil)).result(kadt.Done))
}

func TestAmongEqualsCopiesWithoutAStampVote(t *testing.T) {
	type held struct {
		value string
		stamp uint64
	}
	for want, copies := range map[string][4]held{
		"stamped last":    {{"old", 1}, {"old", 1}, {"old", 1}, {"stamped last", 2}},
		"with more votes": {{"old", 1}, {"other", 0}, {"with more votes", 2}, {"old", 1}},
		"unstamped":       {{"old", 9}, {"unstamped", 0}, {"unstamped", 0}, {"unstamped", 0}},
		"written again":   {{"between", 2}, {"written again", 0}, {"written again", 0}, {"written again", 0}},
	} {
		h, seen := start(t, kadt.Task{Kind: kadt.TaskGetValue, ReadOnly: true}, near[:4]), map[string]bool{}
		for i, c := range copies {
			reply := holding(c.value)
			reply.Record.Stamp = c.stamp
			h.answer(near[i], reply)
			if !seen[c.value] {
				h.judge(c.value, kadt.Tied)
			}
			seen[c.value] = true
		}
		require.Equal(t, want, string(h.result(kadt.Done).Value))
	}
}

func TestInvalidAndMisfiledValuesCountForNothing(t *testing.T) {
	h := start(t, kadt.Task{Kind: kadt.TaskGetValue, Count: 1}, near[:2])
	h.answer(near[0], holding("junk")).judge("junk", kadt.Invalid)
	h.answer(near[1], kadt.Message{Record: &kadt.Record{Key: "/v/other", Value: []byte("v9")}})
	require.ErrorIs(t, h.result(kadt.Done).Err, kadt.ErrNotFound)
	require.Empty(t, kadtest.Of(kadt.Found, h.all))
}

func TestProvidersComeOnceAndNoReplyFillsTheCount(t *testing.T) {
	liars, actual := near[30:50], near[63]
	h := start(t, kadt.Task{Kind: kadt.TaskFindProviders, Count: 4}, near[:4])
	require.Len(t, kadtest.Of(kadt.Found, h.answer(near[0], kadt.Message{Providers: liars}).all), 1)
	h.answer(near[1], kadt.Message{Providers: liars}).answer(near[2], kadt.Message{Providers: liars})
	require.Len(t, kadtest.Of(kadt.Found, h.all), 2)
	h.answer(near[3], kadt.Message{Providers: []*kadt.Peer{actual}})
	require.Equal(t, ranks(30, 31, 63, 32), kadtest.To(kadt.Found, h.all))
	require.NoError(t, h.result(kadt.Done).Err)
}

func TestACountOfZeroYieldsAllProvidersAndWaitsForAnAddress(t *testing.T) {
	h := start(t, kadt.Task{Kind: kadt.TaskFindProviders}, near[:2])
	h.answer(near[0], kadt.Message{Providers: append([]*kadt.Peer{kadtest.At(near[9]), kadtest.At(near[8])}, near[10:40]...)})
	require.Len(t, kadtest.Of(kadt.Found, h.all), 30)
	found := kadtest.Of(kadt.Found, h.answer(near[1], kadt.Message{Providers: near[9:11]}).last)
	require.Equal(t, ranks(9, 8), kadtest.To(kadt.Found, found))
	require.Equal(t, near[9].Addrs(), found[0].Peer.Addrs())
}

func TestFindPeerDialsEachNewAddressAndEndsWhenConnected(t *testing.T) {
	sought := kadtest.Peer(500)
	h := start(t, kadt.Task{Kind: kadt.TaskFindPeer, Target: sought.Target()}, near[:2])
	h.reply(near[0], kadtest.At(sought, "/ip4/74.9.9.9/tcp/1"))
	require.Nil(t, h.last[0].Request, "the target is dialled, not asked")
	h.fail(sought, kadt.Unreachable).reply(near[1], sought)
	require.Nil(t, h.result(kadt.Done))
	h.settle(sought, kadt.Event{Kind: kadt.Replied})
	require.NoError(t, h.result(kadt.Done).Err)
	require.True(t, h.result(kadt.Done).Peers[0].Covers(sought))
}

func TestPublishSurveysOnceAndSendsEachServerOneBatch(t *testing.T) {
	var items []kadt.Item
	for i := range 100 {
		items = append(items, kadt.Item{Target: kadtest.Peer(1000 + i).Target()})
	}
	slices.SortFunc(items, func(a, b kadt.Item) int { return a.Target.Key.Compare(b.Target.Key) })
	swarm := near[:30]
	h := start(t, kadt.Task{Kind: kadt.TaskPublish, Target: items[0].Target, Items: items}, swarm[:4]).drain(honest(swarm))

	holders, batches := map[string][]*kadt.Peer{}, map[*kadt.Peer]int{}
	for _, cmd := range h.all {
		for _, m := range cmd.Batch {
			holders[m.Key] = append(holders[m.Key], cmd.Peer)
		}
		if cmd.Batch != nil {
			batches[cmd.Peer]++
			require.Equal(t, 1, batches[cmd.Peer])
		}
	}
	for i, item := range items {
		require.ElementsMatch(t, kadtest.Sorted(item.Target.Key, swarm)[:4], holders[item.Target.Preimage])
		require.Equal(t, 4, h.result(kadt.Done).Holders[i])
	}
}

func TestTheFirstProviderDoesNotWaitForAnAddress(t *testing.T) {
	h := start(t, kadt.Task{Kind: kadt.TaskFindProviders, Count: 1}, near[:2])
	h.answer(near[0], kadt.Message{Providers: []*kadt.Peer{kadtest.At(near[9])}})
	require.Equal(t, ranks(9), kadtest.To(kadt.Found, h.last))
	require.NoError(t, h.result(kadt.Done).Err)
}

func TestFollowingTakesNoOtherValueForTheOneThatAServerWasGiven(t *testing.T) {
	publish := func(item kadt.Item, follow bool, shown map[*kadt.Peer]string) *harness {
		task := kadt.Task{Kind: kadt.TaskPublish, Items: []kadt.Item{item}, Follow: follow}
		return start(t, task, near[:4]).drain(func(cmd kadt.Command) *kadt.Message {
			if value, ok := shown[cmd.Peer]; ok && cmd.Request.Type == kadt.GetValue {
				return &kadt.Message{Type: kadt.GetValue, Record: holding(value).Record}
			}
			return honest(near[:4])(cmd)
		})
	}
	published := publish(kadt.Item{Target: target, Value: []byte("v1")}, false, nil).result(kadt.Done).Items[0]
	h := publish(published, true, map[*kadt.Peer]string{near[0]: "v1", near[1]: "v1", near[2]: "v1", near[3]: "forged"})
	h.judge("forged", kadt.Invalid)
	require.Equal(t, ranks(3), h.sent(kadt.PutValue))
}

func TestAnOperationOfItsOwnAsksAWitnessBeforeItBlamesItsLink(t *testing.T) {
	h := start(t, kadt.Task{Kind: kadt.TaskProvide}, near[:4], func(s *query.Setting) { s.MaxSilence = 2 })
	h.reply(near[0]).reply(near[1]).reply(near[0]).reply(near[1]) // they answer, and confirm
	h.reply(near[2]).fail(near[2], kadt.Unreachable).fail(near[3], kadt.Unreachable).asks(2)
	require.NoError(t, h.reply(near[2]).result(kadt.Done).Err)
}
