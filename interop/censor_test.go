package interop

import (
	"flag"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
	"github.com/kadenza-dht/kadenza/sim"
)

var full = flag.Bool("full", false, "surround 200 keys among 2,000 servers")

// censors are identities closer to one key than any honest server. They name only
// each other, confirm every write and keep none.
type censors struct {
	infos []peer.AddrInfo
	// contents all lie under the censors, so that one crowd serves many keys.
	contents []cid.Cid
}

func surround(t *testing.T, w *world.World, site, keys int, lying *atomic.Bool) (c censors) {
	// The crowd fills a subtree that has no honest server.
	centre := kadt.KeyOf(fmt.Sprint("site ", site))
	nearest := kadt.KeyOf(string(w.Closest(fmt.Sprint("site ", site))[0].PeerID()))
	inside := func(preimage string) bool {
		return centre.CommonPrefixLength(kadt.KeyOf(preimage)) > centre.CommonPrefixLength(nearest)
	}
	for i := 0; len(c.contents) < keys; i++ {
		if content := testnet.Content(fmt.Sprint(site, i)); inside(string(content.Hash())) {
			c.contents = append(c.contents, content)
		}
	}
	var hosts []host.Host
	for len(hosts) < 45 {
		identity := w.Identity()
		id, err := peer.IDFromPrivateKey(identity)
		require.NoError(t, err)
		if inside(string(id)) {
			hosts = append(hosts, w.ServerHost(identity))
			c.infos = append(c.infos, testnet.Info(hosts[len(hosts)-1]))
		}
	}
	for i, h := range hosts {
		testnet.Script(h, kadt.Amino().Protocol, func(_ network.Stream, request *pb.Message) (*pb.Message, bool) {
			if request.GetType() == pb.Message_ADD_PROVIDER {
				return nil, true
			}
			key := kadt.KeyOf(string(request.GetKey()))
			reply := testnet.Referral(request, slices.SortedFunc(slices.Values(c.infos), func(a, b peer.AddrInfo) int {
				return key.CompareDistance(kadt.KeyOf(string(a.ID)), kadt.KeyOf(string(b.ID)))
			})[:world.K]...)
			for j := 0; j < 20 && lying.Load() && request.GetType() == pb.Message_GET_PROVIDERS; j++ {
				reply.ProviderPeers = append(reply.ProviderPeers, testnet.Entry(peer.AddrInfo{ID: kadtest.ID(20*i + j), Addrs: h.Addrs()}))
			}
			return reply, true
		})
	}
	return c
}

// sites returns sites whose nearest server is not so near that making
// identities would take minutes.
func sites(w *world.World, count int) (found []int) {
	for site := 0; len(found) < count; site++ {
		key := fmt.Sprint("site ", site)
		if 1<<kadt.KeyOf(key).CommonPrefixLength(kadt.KeyOf(string(w.Closest(key)[0].PeerID()))) < len(w.Servers) {
			found = append(found, site)
		}
	}
	return found
}

func TestASurroundedKeyIsFoundAmongUnmodifiedServers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		model, crowds, keysEach := sim.Amino(), 1, 4
		model.Nodes = 200
		if *full {
			model.Nodes, crowds, keysEach = 2000, 10, 20
		}
		w := world.New(t, model)
		var lying atomic.Bool
		var attackers []peer.AddrInfo
		var contents []cid.Cid
		for _, site := range sites(w, crowds) {
			c := surround(t, w, site, keysEach, &lying)
			attackers, contents = append(attackers, c.infos...), append(contents, c.contents...)
		}
		w.FillTables(attackers...)

		start := func(defence bool) (routing.ContentRouting, peer.ID) {
			h := w.HostIn(0, model.LastMile)
			return world.Kadenza(t, h, kadt.Amino(), coord.WithBootstrapPeers(w.Bootstrap()...),
				coord.WithConfig(func(c *kadt.Config) { c.RegionDefence = defence })), h.ID()
		}
		contenders := []*struct {
			name             string
			start            func() (routing.ContentRouting, peer.ID)
			provider, reader routing.ContentRouting
			id               peer.ID
		}{
			{name: "Kadenza", start: func() (routing.ContentRouting, peer.ID) { return start(true) }},
			{name: "Kadenza without the defence", start: func() (routing.ContentRouting, peer.ID) { return start(false) }},
			{name: "the incumbent", start: func() (routing.ContentRouting, peer.ID) {
				h := w.HostIn(0, model.LastMile, testnet.Unlimited()) // its best
				return world.Incumbent(t, h, dht.Mode(dht.ModeClient), dht.BootstrapPeers(w.Bootstrap()...)), h.ID()
			}},
		}
		for _, c := range contenders {
			c.provider, c.id = c.start()
			c.reader, _ = c.start()
		}
		time.Sleep(30 * time.Second)
		for _, c := range contenders {
			require.Equal(t, len(contents), count(contents, func(content cid.Cid) bool { return c.provider.Provide(t.Context(), content, true) == nil }))
		}

		for _, lies := range []bool{false, true} {
			lying.Store(lies)
			for i, c := range contenders {
				found := count(contents, func(content cid.Cid) (found bool) {
					for p := range c.reader.FindProvidersAsync(t.Context(), content, 20) {
						found = found || p.ID == c.id
					}
					return found
				})
				t.Logf("false providers %v: %s found %d of %d", lies, c.name, found, len(contents))
				if i == 0 {
					require.GreaterOrEqual(t, 100*found, 99*len(contents))
				}
			}
		}
	})
}

// count tries the contents ten at a time, and counts the successes.
func count(contents []cid.Cid, try func(cid.Cid) bool) (n int) {
	for batch := range slices.Chunk(contents, 10) {
		results := make(chan bool)
		for _, content := range batch {
			go func() { results <- try(content) }()
		}
		for range batch {
			if <-results {
				n++
			}
		}
	}
	return n
}
