package compare

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	dhtpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/assert"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
)

// startScenery starts a swarm of the incumbent's servers, the first on h.
func startScenery(h host.Host, served *atomic.Int64) (known func() int, err error) {
	var swarm []*dht.IpfsDHT
	var infos []peer.AddrInfo
	count := dht.OnRequestHook(func(context.Context, network.Stream, *dhtpb.Message) { served.Add(1) })
	for range clusterSize {
		server, err := dht.New(h, dht.Mode(dht.ModeServer), dht.ProtocolExtension("/lan"), dht.BootstrapPeers(), dht.DisableAutoRefresh(), count)
		if err != nil {
			return nil, err
		}
		swarm, infos = append(swarm, server), append(infos, testnet.Info(h))
		h, err = childHost()
		if err != nil {
			return nil, err
		}
	}
	for _, server := range swarm {
		world.Fill(server, infos, rand.New(rand.NewPCG(*seed, 0)), func(int, int) bool { return true })
	}
	return swarm[0].RoutingTable().Size, nil
}

// TestAsAGuest measures what a busy client costs the incumbent's servers, which run in a process of their own.
func TestAsAGuest(t *testing.T) {
	calls := map[string]func(ctx context.Context, r router, content cid.Cid) error{
		"GetClosestPeers": func(ctx context.Context, r router, content cid.Cid) error {
			_, err := r.GetClosestPeers(ctx, string(content.Hash()))
			return err
		},
		"Provide": func(ctx context.Context, r router, content cid.Cid) error { return r.Provide(ctx, content, true) },
	}
	servers, net := startChild(t, scenery, ""), testnet.TCP(t)
	contenders := []string{incumbent, kadenza}
	var routers []router
	for _, contender := range contenders {
		routers = append(routers, lanNode(t, contender, net.Host(), coord.ModeClient, servers.do(order{}).Self))
	}
	time.Sleep(sized(time.Second, 15*time.Second))
	rows := []string{"\tincumbent's client, µs\tits requests\tKadenza, µs\tits requests\tratio"}
	for _, name := range slices.Sorted(maps.Keys(calls)) {
		var micros, requests [2]float64
		each, turns := sized(2, 60), sized(1, *rounds)
		for turn := range 2 * turns {
			before := servers.do(order{Collect: true})
			var running sync.WaitGroup
			for caller := range callers {
				running.Go(func() {
					for i := range each {
						assert.NoError(t, calls[name](t.Context(), routers[turn%2], testnet.Content(fmt.Sprint(turn, " ", caller, " ", i))))
					}
				})
			}
			running.Wait()
			time.Sleep(time.Second)
			after := servers.do(order{})
			micros[turn%2] += float64((after.CPU - before.CPU).Microseconds())
			requests[turn%2] += float64(after.Requests - before.Requests)
		}
		theirs, ours, made := micros[0]/requests[0], micros[1]/requests[1], float64(each*callers*turns)
		rows = append(rows, fmt.Sprintf("%s\t%.1f\t%.1f\t%.1f\t%.1f\t%.2f", name, theirs, requests[0]/made, ours, requests[1]/made, ours/theirs))
	}
	table(fmt.Sprintf("CPU that a client costs %d of the incumbent's servers, for each request", clusterSize), rows...)
}
