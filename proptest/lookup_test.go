package proptest

import (
	"slices"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
)

// lookupModel keeps plain lists of what a lookup has been told.
type lookupModel struct {
	cfg                                  *kadt.Config
	target                               kadt.Key
	known, asked, answered, slow, failed []*kadt.Peer
}

// front is the k closest known peers that are neither failed nor overdue.
func (m *lookupModel) front() []*kadt.Peer {
	viable := slices.DeleteFunc(kadtest.Sorted(m.target, m.known), func(p *kadt.Peer) bool {
		return slices.Contains(m.failed, p) || slices.Contains(m.slow, p)
	})
	return viable[:min(len(viable), m.cfg.BucketSize)]
}

func (m *lookupModel) answeredInFront() int {
	return count(m.front(), func(p *kadt.Peer) bool { return slices.Contains(m.answered, p) })
}

// finished is the protocol's end of a lookup.
func (m *lookupModel) finished() bool {
	return m.answeredInFront() == len(m.front()) && (m.answeredInFront() >= m.cfg.Beta || len(m.slow) == 0)
}

func (m *lookupModel) learn(peers []*kadt.Peer) {
	for _, p := range peers {
		if p != cast[0] && !slices.Contains(m.known, p) {
			m.known = append(m.known, p)
		}
	}
}

// lookupMatchesModel gives a lookup any outcomes in any order, from peers who name
// whomever they like.
func lookupMatchesModel(t *rapid.T) {
	cfg, target := configs.Draw(t, "config"), peers.Draw(t, "target").Target()
	cfg.Paths = 1
	some := rapid.SliceOfN(rapid.SampledFrom(cast), 0, cfg.BucketSize)
	m, seeds := &lookupModel{cfg: &cfg, target: target.Key}, some.Draw(t, "seeds")
	m.learn(seeds)
	// MaxSilence is off, since the model has no link that could go down. TestCore has it on.
	lookup := query.New(kadtest.Epoch, &kadt.Task{Target: target}, query.Setting{
		Self: cast[0].Key(), Swarm: new(kadt.Private("/test")), Config: &cfg, Seeds: seeds,
	})

	var question *kadt.Message
	var out []kadt.Event // the sends without an outcome
	for ev := (kadt.Event{Kind: kadt.Start}); ; {
		commands := lookup.Step(kadtest.Epoch, ev, nil)
		asking := false
		for _, cmd := range kadtest.Of(kadt.Send, commands) {
			out = append(out, kadt.Event{Peer: cmd.Peer, Request: cmd.Request})
			if question == nil {
				question = cmd.Request
			}
			if cmd.Request == question {
				require.NotContains(t, m.asked, cmd.Peer, "nobody is asked twice")
				require.Contains(t, m.front(), cmd.Peer, "only the closest are asked")
				m.asked, asking = append(m.asked, cmd.Peer), true
			} else {
				require.Contains(t, m.answered, cmd.Peer, "a region query goes only to those who have answered")
			}
		}
		timely, regionQueries := 0, 0
		for _, send := range out {
			if !send.Late && send.Request == question {
				timely++
			} else if !send.Late {
				regionQueries++
			}
		}
		require.LessOrEqual(t, len(out), cfg.LookupInFlight)
		closingIn := m.answeredInFront() < cfg.Beta
		if asking && closingIn {
			require.LessOrEqual(t, timely, cfg.Alpha)
		}
		if len(out) < cfg.LookupInFlight && (!closingIn || timely < cfg.Alpha) {
			require.Subset(t, m.asked, m.front(), "nothing that could be sent is left waiting")
		}
		done := kadtest.Of(kadt.Done, commands)
		require.Equal(t, m.finished() && regionQueries == 0, len(done) == 1)
		if len(done) == 1 {
			require.Equal(t, kadtest.IDs(m.front()), kadtest.IDs(done[0].Result.Peers))
			require.Equal(t, len(m.answered) == 0, done[0].Result.Err != nil)
			return
		}

		i := rapid.IntRange(0, len(out)-1).Draw(t, "send")
		ev = out[i]
		ev.Kind = rapid.SampledFrom([]kadt.EventKind{kadt.Replied, kadt.Replied, kadt.Replied, kadt.Failed, kadt.Overdue}).Draw(t, "outcome")
		if ev.Kind == kadt.Overdue && !ev.Late {
			out[i].Late = true
			if ev.Request == question {
				m.slow = append(m.slow, ev.Peer)
			}
			continue
		}
		out = slices.Delete(out, i, i+1)
		if ev.Kind != kadt.Failed {
			ev.Kind, ev.Reply = kadt.Replied, &kadt.Message{Closer: some.Draw(t, "referrals")}
			m.learn(ev.Reply.Closer)
		}
		if ev.Request == question {
			m.slow = slices.DeleteFunc(m.slow, is(ev.Peer))
			if ev.Kind == kadt.Replied {
				m.answered = append(m.answered, ev.Peer)
			} else {
				m.failed = append(m.failed, ev.Peer)
			}
		}
	}
}

// lookupIsNotMisledByItsCache begins with a cache that has anybody: honest servers, dead ones, and
// accomplices that name only each other. The table has honest ones, and they know the whole swarm.
func lookupIsNotMisledByItsCache(t *rapid.T) {
	cfg, target := configs.Draw(t, "config"), peers.Draw(t, "target").Target()
	cfg.Paths = 1
	k, everyone := cfg.BucketSize, rapid.Permutation(cast[1:]).Draw(t, "everyone")
	honest, accomplices := kadtest.Sorted(target.Key, everyone[:40]), kadtest.Sorted(target.Key, everyone[40:60])
	someOf := func(all []*kadt.Peer, most int) []*kadt.Peer {
		return kadtest.Sorted(target.Key, rapid.SliceOfNDistinct(rapid.SampledFrom(all), 1, most, (*kadt.Peer).ID).Draw(t, "peers"))
	}
	lookup := query.New(kadtest.Epoch, &kadt.Task{Target: target}, query.Setting{
		Self: cast[0].Key(), Swarm: new(kadt.Private("/test")), Config: &cfg, Seeds: someOf(honest, k),
		Cached:   someOf(rapid.SampledFrom([][]*kadt.Peer{everyone, accomplices}).Draw(t, "cache"), 2*k),
		Coverage: query.Coverage(rapid.IntRange(int(query.Thin), int(query.Surveyed)).Draw(t, "coverage")),
	})
	var out []kadt.Command
	var asked []*kadt.Peer
	for ev := (kadt.Event{Kind: kadt.Start}); ; {
		commands := lookup.Step(kadtest.Epoch, ev, nil)
		for _, send := range kadtest.Of(kadt.Send, commands) {
			out = append(out, send)
			if send.Request.Tag.Purpose == "lookup" {
				require.NotContains(t, asked, send.Peer, "nobody is asked twice")
				asked = append(asked, send.Peer)
			}
		}
		require.LessOrEqual(t, len(out), cfg.LookupInFlight)
		if done := kadtest.Of(kadt.Done, commands); len(done) > 0 {
			found := done[0].Result.Peers
			require.Len(t, found, k)
			require.Subset(t, everyone[:60], found, "no dead peer is returned")
			for _, p := range honest[:k] {
				farther := target.Key.CompareDistance(p.Key(), found[k-1].Key()) > 0
				require.True(t, farther || slices.Contains(found, p), "the cache has hidden an honest server")
			}
			return
		}
		i := rapid.IntRange(0, len(out)-1).Draw(t, "send")
		ev = kadt.Event{Kind: kadt.Failed, Peer: out[i].Peer, Request: out[i].Request}
		out = slices.Delete(out, i, i+1)
		for _, side := range [][]*kadt.Peer{honest, accomplices} {
			if slices.Contains(side, ev.Peer) {
				others := slices.DeleteFunc(kadtest.Sorted(kadt.KeyOf(ev.Request.Key), side), is(ev.Peer))
				ev.Kind, ev.Reply = kadt.Replied, &kadt.Message{Closer: others[:k]}
			}
		}
	}
}
