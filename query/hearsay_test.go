package query_test

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
)

// The cache has only liars, which lie among the honest closest. The table leads to the honest.
var (
	liars      = []*kadt.Peer{near[1], near[3], near[5], near[7]}
	truthful   = []*kadt.Peer{near[0], near[2], near[4], near[6]}
	tableSeeds = near[40:42]
)

func cached(peers []*kadt.Peer, coverage query.Coverage) func(*query.Setting) {
	return func(s *query.Setting) { s.Cached, s.Coverage = peers, coverage }
}

// hear answers all requests to some peers that are out.
func (h *harness) hear(peers []*kadt.Peer, reply kadt.Message) *harness {
	for {
		i := slices.IndexFunc(h.pending, func(r pending) bool { return slices.Contains(peers, r.Peer) })
		if i < 0 {
			return h
		}
		h.answer(h.pending[i].Peer, reply)
	}
}

func TestAWriteGoesToTheCachedPeersAtOnceButReturnsOnlyOnceTheTableHasLedThere(t *testing.T) {
	h := start(t, kadt.Task{Kind: kadt.TaskProvide}, tableSeeds, cached(truthful, query.Dense))
	require.ElementsMatch(t, kadtest.IDs(truthful), h.sent(kadt.AddProvider))
	h.hear(truthful, kadt.Message{Closer: truthful})
	require.Nil(t, h.result(kadt.Return))
	require.Nil(t, h.result(kadt.Done))
	h.hear(tableSeeds, kadt.Message{Closer: truthful})
	require.Equal(t, truthful, h.result(kadt.Done).Peers)
	require.Len(t, h.sent(kadt.FindNode), 6, "two more than the closest")
}

func TestCachedPeersThatNameOnlyEachOtherCaptureNoWrite(t *testing.T) {
	h := start(t, kadt.Task{Kind: kadt.TaskProvide}, tableSeeds, cached(liars, query.Dense))
	h.hear(liars, kadt.Message{Closer: liars})
	// Even a peer of the table that vouches for them is not taken at its word alone.
	h.reply(tableSeeds[0], liars...)
	require.Nil(t, h.result(kadt.Return))
	h.drain(honest(truthful))
	require.Subset(t, h.result(kadt.Done).Peers, near[:4])
}

func TestCachedPeersFillNoCountAndMakeNoQuorum(t *testing.T) {
	h := start(t, kadt.Task{Kind: kadt.TaskFindProviders, Count: 1}, tableSeeds, cached(liars, query.Dense))
	h.hear(liars, kadt.Message{Closer: liars, Providers: near[50:51]})
	require.Empty(t, kadtest.Of(kadt.Found, h.all))
	h.hear(tableSeeds, kadt.Message{Closer: truthful}).hear(truthful[:1], kadt.Message{Providers: near[51:52]})
	require.Equal(t, ranks(51), kadtest.To(kadt.Found, h.all))

	h = start(t, kadt.Task{Kind: kadt.TaskGetValue, Count: 2}, tableSeeds, cached(liars, query.Dense))
	h.hear(liars, kadt.Message{Closer: liars, Record: &kadt.Record{Key: target.Preimage, Value: []byte("v1")}})
	h.step(kadt.Event{Kind: kadt.Judged, Verdict: kadt.Better})
	require.Nil(t, h.result(kadt.Return))
	require.Nil(t, h.result(kadt.Done))
}

func TestALookupStopsDiallingHearsayThatKeepsFailing(t *testing.T) {
	phantoms := near[8:36]
	h := start(t, kadt.Task{}, tableSeeds, cached(phantoms, query.Dense))
	h.drain(func(cmd kadt.Command) *kadt.Message {
		if slices.Contains(phantoms, cmd.Peer) {
			return nil
		}
		return honest(near[36:42])(cmd)
	})
	require.Equal(t, near[36:40], h.result(kadt.Done).Peers)
	asked := slices.DeleteFunc(kadtest.Of(kadt.Send, h.all), func(cmd kadt.Command) bool { return !slices.Contains(phantoms, cmd.Peer) })
	require.LessOrEqual(t, len(asked), 12)
}

func TestDisjointPathsStartFromTheTableAlone(t *testing.T) {
	h := start(t, kadt.Task{}, tableSeeds, cached(liars, query.Surveyed), func(s *query.Setting) { s.Config.Paths = 2 })
	h.asks(40, 41)
}
