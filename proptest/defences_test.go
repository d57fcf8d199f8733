package proptest

import (
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
	"github.com/kadenza-dht/kadenza/sim"
)

func attacked(t *rapid.T, attack sim.Attack, change func(*sim.World)) *sim.Network {
	w := sim.Ideal()
	w.Swarm, w.Seed, w.Nodes, w.NoUpkeep, w.Attack = kadt.Amino(), rapid.Uint64().Draw(t, "seed"), 150, true, attack
	w.Config.BucketSize, w.Config.Alpha = 10, 5
	w.ConnectionLimit = rapid.SampledFrom([]int{0, 40, 160}).Draw(t, "connection limit")
	change(&w)
	net, err := sim.New(w)
	require.NoError(t, err)
	return net
}

func join(t *rapid.T, net *sim.Network) *sim.Node {
	node, err := net.Add(sim.Spec{})
	require.NoError(t, err)
	return node
}

func TestACrowdHidesNoKeyAndCostsBoundedWork(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		attack := sim.Attack{
			Kind: sim.Censor, Keys: 1, Identities: rapid.IntRange(1, 40).Draw(t, "identities"),
			Spread: rapid.Bool().Draw(t, "spread"), FalseProviders: rapid.SampledFrom([]int{0, 1, 20}).Draw(t, "lies"),
		}
		if attack.Spread {
			// k or more that look no denser than chance can hide a key from a node that
			// knows nobody else near it. docs/security.md says so.
			attack.Identities = min(attack.Identities, 9)
		}
		net := attacked(t, attack, func(*sim.World) {})
		provider, reader := join(t, net), join(t, net)
		net.Advance(30 * time.Second)
		write := provider.Provide(sim.Key(0)).Finish()
		read := reader.FindProviders(sim.Key(0), 20)
		require.Less(t, max(len(write.Exchanges), len(read.Exchanges)), 400)
		// With one lie each, an attacker's vote is as good as an honest holder's.
		honest := slices.DeleteFunc(slices.Clone(net.Nodes()), func(n *sim.Node) bool { return n == provider || len(n.Providers(sim.Key(0))) == 0 })
		require.NotEmpty(t, honest, "the write has reached beyond the crowd")
		if len(honest) > 1 {
			require.Contains(t, read.Providers, provider.ID())
		}
	})
}

func TestFewSubnetsHoldNoMoreThanTheLimitsAtAnyMoment(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		subnets := rapid.IntRange(1, 5).Draw(t, "subnets")
		net := attacked(t, sim.Attack{Kind: sim.Eclipse, Identities: 60, Subnets: subnets}, func(*sim.World) {})
		honest, victim := map[peer.ID]bool{}, join(t, net)
		for _, node := range net.Nodes() {
			honest[node.ID()] = true
		}
		for range 10 {
			net.Advance(time.Second)
			require.LessOrEqual(t, count(victim.Status().Table, func(p *kadt.Peer) bool { return !honest[p.ID()] }), 3*subnets)
		}
		// With more subnets, their share could be a whole lookup's first k peers.
		if subnets <= 2 {
			require.True(t, victim.GetClosestPeers(sim.Key(1)).ReachedClosest)
		}
	})
}

func TestDisjointPathsNeverShareAPeer(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		paths := rapid.IntRange(2, 8).Draw(t, "paths")
		net := attacked(t, sim.Attack{Kind: sim.Misroute, Share: 0.2}, func(w *sim.World) { w.Config.Paths = paths })
		asked := map[peer.ID]bool{}
		for _, e := range net.Nodes()[0].GetClosestPeers(sim.Key(1)).Exchanges {
			if e.Request == "FIND_NODE" {
				require.False(t, asked[e.Peer])
				asked[e.Peer] = true
			}
		}
		require.Greater(t, len(asked), 10)
	})
}

func TestNoLookupAsksAnIdentityWithoutProofOfWork(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		swarm, cfg := kadt.Private("/test"), kadt.DefaultConfig()
		swarm.Difficulty = rapid.IntRange(1, 3).Draw(t, "difficulty")
		seeds := rapid.SliceOfNDistinct(rapid.SampledFrom(cast), 1, 10, (*kadt.Peer).ID).Draw(t, "seeds")
		lookup := query.New(kadtest.Epoch, &kadt.Task{Target: kadt.NewTarget("key")}, query.Setting{Swarm: &swarm, Config: &cfg, Seeds: seeds})
		worked := slices.DeleteFunc(seeds, func(p *kadt.Peer) bool {
			key := p.Key()
			return kadt.KeyOf(string(key[:]))[0]>>(8-swarm.Difficulty) != 0
		})
		require.ElementsMatch(t, kadtest.IDs(worked), kadtest.To(kadt.Send, lookup.Step(kadtest.Epoch, kadt.Event{Kind: kadt.Start}, nil)))
	})
}

// One server floods, and has been asked. Whatever it has put in the caches, a write and a read come out
// as they do for a control, which has asked it too and has no cache.
func TestAFloodedCacheHidesNoKeyAndCapturesNoWrite(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		attack := sim.Attack{
			Kind: sim.Flood, Keys: 1, Share: 0.007, Identities: rapid.IntRange(1, 40).Draw(t, "identities"),
			Spread: rapid.Bool().Draw(t, "spread"), FalseProviders: rapid.SampledFrom([]int{0, 20}).Draw(t, "lies"),
		}
		net := attacked(t, attack, func(*sim.World) {})
		cacheEntries, oneHop := rapid.SampledFrom([]int{1000, 30}).Draw(t, "cache"), rapid.Bool().Draw(t, "one hop")
		client := func(entries int) *sim.Node {
			node, err := net.Add(sim.Spec{Mode: kadt.ModeClient, Config: func(c *kadt.Config) { c.CacheEntries, c.OneHop = entries, oneHop && entries > 0 }})
			require.NoError(t, err)
			return node
		}
		provider, reader, control := client(cacheEntries), client(cacheEntries), client(0)
		net.Advance(rapid.SampledFrom([]time.Duration{30 * time.Second, 12 * time.Minute}).Draw(t, "time"))

		honest := func(p *kadt.Peer) bool {
			return slices.ContainsFunc(net.Nodes(), func(n *sim.Node) bool { return n.ID() == p.ID() })
		}
		flooder := flooderOf(net)
		for _, node := range []*sim.Node{provider, reader, control} {
			node.GetClosestPeers(string(flooder.ID()))
			// A small cache is full of servers that have answered, and no name displaces those.
			planted := func(s kadt.Server) bool { return !honest(s.Peer) && s.Peer.ID() != flooder.ID() }
			if node != control && cacheEntries > len(net.Nodes()) {
				require.True(t, slices.ContainsFunc(node.Known(), planted), "the cache has been poisoned")
			}
		}

		write := provider.Provide(sim.Key(0))
		require.NoError(t, write.Result.Err)
		holders := count(write.Finish().Result.Peers, honest)
		require.Positive(t, holders, "the write has reached an honest server")
		read := reader.FindProviders(sim.Key(0), 20)
		require.Less(t, max(len(write.Exchanges), len(read.Exchanges)), 400)
		require.Contains(t, read.Providers, provider.ID())

		// Accomplices that no table has may take the places of the farther honest servers, but of no more than they are.
		withoutCache := count(control.Provide(sim.Key(0)).Finish().Result.Peers, honest)
		require.GreaterOrEqual(t, holders+count(write.Result.Peers, func(p *kadt.Peer) bool { return !honest(p) }), min(withoutCache, 10))
		require.Contains(t, control.FindProviders(sim.Key(0), 20).Providers, provider.ID())
	})
}

// flooderOf returns a world's one hostile server.
func flooderOf(net *sim.Network) *sim.Node {
	for i := 0; ; i++ {
		closest := net.Closest(sim.Key(i))
		if j := slices.IndexFunc(closest, (*sim.Node).Hostile); j >= 0 {
			return closest[j]
		}
	}
}
