package peers

import (
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

const now = kadtest.Epoch

func newCache(swarm kadt.Swarm, change func(*kadt.Config)) *Cache {
	cfg := kadt.DefaultConfig()
	if change != nil {
		change(&cfg)
	}
	b := new(Book)
	b.Init(kadtest.Peer(0).Target(), &swarm, &cfg, 1)
	return &b.Cache
}

// fail has a request to p fail, and another peer answer one that goes out after that.
func (c *Cache) fail(p *kadt.Peer, cause kadt.Cause) {
	c.book.settle(now, c.book.ask(p), kadt.Failed, cause)
	c.book.settle(now, c.book.ask(kadtest.Peer(0)), kadt.Replied, 0)
}

func (c *Cache) hear(at kadt.Time, peers ...*kadt.Peer) {
	for some := range slices.Chunk(peers, 20) {
		c.learn(at, &kadt.Message{Type: kadt.FindNode, Key: "key"}, &kadt.Message{Closer: some})
	}
}

func (c *Cache) all(at kadt.Time) (peers []*kadt.Peer) {
	for _, s := range c.Nearest(at, kadt.Key{}, 1<<20) {
		peers = append(peers, s.Peer)
	}
	return peers
}

func peers(to int) (all []*kadt.Peer) {
	for i := 1; i < to; i++ {
		all = append(all, kadtest.Peer(i))
	}
	return all
}

// wordy has the eight addresses that a server of Amino typically states.
func wordy(i int) *kadt.Peer {
	var addrs []string
	for _, ip := range []string{fmt.Sprintf("/ip4/74.%d.%d.1", i%256, i/256%256), fmt.Sprintf("/ip6/2%03x:f8b0::%x", 0x600+i%256, i%65536)} {
		const hashes = "/certhash/uEiAkH5a4DPGKUuOBjYw0CgwjvcJCJMD2K_1aluKR_tpevQ"
		addrs = append(addrs, ip+"/tcp/4001", ip+"/udp/4001/quic-v1", ip+"/udp/4001/quic-v1/webtransport"+hashes+hashes, ip+"/udp/4001/webrtc-direct"+hashes)
	}
	return kadtest.At(kadtest.Peer(i), addrs...)
}

func TestTheNearestAreThoseOfAPlainSort(t *testing.T) {
	c, all := newCache(kadt.Private("/test"), nil), peers(700)
	c.hear(now, all...)
	for i := range 50 {
		key := kadt.KeyOf(fmt.Sprint(i))
		for j, s := range c.Nearest(now, key, 30) {
			require.Equal(t, kadtest.Sorted(key, all)[j], s.Peer)
		}
	}
}

func TestAFloodOfNamesStaysWithinBothBoundsAndDisplacesNobodyWhoHasAnswered(t *testing.T) {
	for _, bound := range []func(*kadt.Config){
		func(c *kadt.Config) { c.CacheEntries = 300 }, func(c *kadt.Config) { c.CacheBytes = 100 << 10 },
	} {
		c, answered := newCache(kadt.Private("/test"), bound), peers(100)
		for _, p := range answered {
			c.answered(now, p, time.Millisecond)
		}
		for i := 100; i < 5000; i++ {
			c.hear(now.Add(time.Duration(i)*time.Second), wordy(i), kadtest.At(answered[i%99], "/ip4/90.0.0.1/tcp/1"))
			require.True(t, c.entries <= c.cfg.CacheEntries && c.bytes <= c.cfg.CacheBytes)
		}
		left := c.all(now.Add(5000 * time.Second))
		require.Subset(t, left, answered, "and at the addresses at which they have")
		require.Greater(t, len(left), 150)
	}
}

func TestItTakesOnlyWhatALookupMay(t *testing.T) {
	c := newCache(kadt.Amino(), nil)
	var subnet []*kadt.Peer
	for i := 2; i < 12; i++ {
		subnet = append(subnet, kadtest.At(kadtest.Peer(i), fmt.Sprintf("/ip4/90.1.0.%d/tcp/1", i)))
	}
	c.hear(now, append(subnet, kadtest.Peer(0), kadtest.At(kadtest.Peer(1), "/ip4/10.0.0.1/tcp/1"))...)
	require.ElementsMatch(t, subnet[:3], c.all(now), "not ourselves, no private address, and three of a group")
	for _, p := range subnet {
		c.hear(now, p)
	}
	require.Len(t, c.Seeds(now, kadt.Key{}, 1000).Peers, 3, "however many replies it has taken to name them")

	priced := kadt.Private("/test")
	priced.Difficulty = 2
	c = newCache(priced, nil)
	c.hear(now, peers(100)...)
	require.ElementsMatch(t, slices.DeleteFunc(peers(100), func(p *kadt.Peer) bool { return !priced.Worked(p.Key()) }), c.all(now))

	barred := c.all(now)[0]
	c.fail(barred, kadt.Barred)
	c.hear(now, barred, kadtest.At(barred, "/ip4/90.0.0.1/tcp/1"))
	require.NotContains(t, kadtest.IDs(c.all(now)), barred.ID())
}

func TestAPeerIsDeadOnlyAtTheAddressesThatFailedAndAllIsForgottenInTime(t *testing.T) {
	c, p := newCache(kadt.Private("/test"), nil), kadtest.Peer(1)
	elsewhere := kadtest.At(p, "/ip4/90.0.0.1/tcp/1")
	c.hear(now, p)
	c.fail(elsewhere, kadt.Unreachable)
	require.Equal(t, Healthy, c.book.Health(now, p))

	c.fail(p, kadt.Unreachable)
	c.hear(now, p)
	require.Equal(t, Dead, c.book.Health(now, p))
	untried := kadtest.At(p, "/ip4/90.0.0.2/tcp/1")
	require.Equal(t, Healthy, c.book.Health(now, untried))
	require.Empty(t, c.all(now))
	require.Equal(t, Healthy, c.book.Health(now.Add(150*time.Minute), p))

	c.hear(now, untried)
	require.Len(t, c.all(now.Add(149*time.Minute)), 1)
	require.Empty(t, c.all(now.Add(150*time.Minute)))
}

// The bound in bytes is worth what its estimate is.
func BenchmarkMemoryOfFifteenThousandServers(b *testing.B) {
	heap := func() float64 {
		var memory runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&memory)
		return float64(memory.HeapAlloc) / (1 << 20)
	}
	for b.Loop() {
		before, c := heap(), newCache(kadt.Private("/test"), nil)
		for i := 1; i <= 15_000; i++ {
			c.hear(now, wordy(i))
		}
		b.ReportMetric(heap()-before, "MiB")
		b.ReportMetric(float64(c.bytes)/(1<<20), "estimated-MiB")
		b.ReportMetric(float64(c.entries), "servers")
	}
}
