package proptest

import (
	"slices"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
)

func count(peers []*kadt.Peer, match func(*kadt.Peer) bool) (n int) {
	for _, p := range peers {
		if match(p) {
			n++
		}
	}
	return n
}

func is(p *kadt.Peer) func(*kadt.Peer) bool {
	return func(other *kadt.Peer) bool { return other.ID() == p.ID() }
}

// fits is the naive model of the table's rules: may p join these peers?
func fits(table []*kadt.Peer, p *kadt.Peer, swarm kadt.Swarm, k int) bool {
	self := cast[0].Key()
	sameBucket := func(other *kadt.Peer) bool {
		return self.CommonPrefixLength(other.Key()) == self.CommonPrefixLength(p.Key())
	}
	if p.Key() == self || swarm.Direct(p) == nil || slices.ContainsFunc(table, is(p)) || count(table, sameBucket) >= k {
		return false
	}
	for _, group := range p.Groups() {
		sameGroup := func(other *kadt.Peer) bool { return slices.Contains(other.Groups(), group) }
		both := func(other *kadt.Peer) bool { return sameGroup(other) && sameBucket(other) }
		if swarm.GroupPerTable > 0 && (count(table, sameGroup) >= swarm.GroupPerTable || count(table, both) >= swarm.GroupPerBucket) {
			return false
		}
	}
	return true
}

var swarms = rapid.SampledFrom([]kadt.Swarm{kadt.Private("/test"), kadt.Amino()})

func tableMatchesModel(t *rapid.T) {
	cfg, swarm := configs.Draw(t, "config"), swarms.Draw(t, "swarm")
	table := routing.NewTable(cast[0].Target(), swarm, &cfg)
	var model, modelThen []*kadt.Peer
	then := table.Snapshot()
	matches := func(snapshot *routing.Snapshot, model []*kadt.Peer) {
		key, except, n := peers.Draw(t, "key").Key(), peers.Draw(t, "except"), rapid.IntRange(0, 30).Draw(t, "n")
		want := slices.DeleteFunc(kadtest.Sorted(key, model), is(except))
		require.Equal(t, kadtest.IDs(want[:min(n, len(want))]), kadtest.IDs(snapshot.Nearest(nil, key, n, except.Key())))
	}
	t.Repeat(map[string]func(*rapid.T){
		"add": func(t *rapid.T) {
			for _, p := range rapid.SliceOfN(peers, 1, 8).Draw(t, "peers") {
				want := fits(model, p, swarm, cfg.BucketSize)
				require.Equal(t, want, table.AddNode(p))
				if want {
					model = append(slices.Clip(model), p)
				}
			}
		},
		"remove": func(t *rapid.T) {
			p := peers.Draw(t, "peer")
			require.Equal(t, slices.ContainsFunc(model, is(p)), table.RemoveKey(p.Key()))
			model = slices.DeleteFunc(slices.Clone(model), is(p))
		},
		"snapshot": func(*rapid.T) { then, modelThen = table.Snapshot(), model },
		"": func(t *rapid.T) {
			require.Equal(t, len(model), table.Len())
			matches(table.Snapshot(), model)
			matches(then, modelThen)
		},
	})
}

// admissionKeepsTheRules has peers answer, move and leave until buckets overflow
// and replacements take over.
func admissionKeepsTheRules(t *rapid.T) {
	cfg, swarm := configs.Draw(t, "config"), kadt.Amino()
	table := routing.NewTable(cast[0].Target(), swarm, &cfg)
	admission, findNode := routing.NewAdmission(table), &kadt.Message{Type: kadt.FindNode}
	for _, p := range rapid.SliceOfN(peers, 60, 60).Draw(t, "peers") {
		ev := kadt.Event{Kind: kadt.Replied, Peer: p, Request: findNode}
		switch seated := table.Peers(); rapid.IntRange(0, 5).Draw(t, "event") {
		case 4:
			ev = kadt.NewIdentified(p, true, false)
		case 5:
			ev = kadt.Event{Kind: kadt.Failed, Cause: kadt.NotServer, Peer: rapid.SampledFrom(append(seated, p)).Draw(t, "leaver")}
		}
		admission.Step(kadtest.Epoch, ev, nil)
		seated := table.Peers()
		for i, p := range seated {
			require.True(t, fits(seated[:i], p, swarm, cfg.BucketSize))
		}
	}
}
