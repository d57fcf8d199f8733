package compare

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"runtime/pprof"
	"sync"
	"syscall"
	"testing"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	clusterSize = 40
	// callers is how many servers announce, and how many others then search.
	callers = 8
)

var rounds = flag.Int("rounds", 3, "how often each cluster is measured, in turns, with -full")

// TestCluster measures what a Provide and a search cost all nodes of a swarm together.
func TestCluster(t *testing.T) {
	costs := map[string][]float64{}
	for range sized(1, *rounds) {
		for _, contender := range []string{incumbent, kadenza} {
			t.Run(contender, func(t *testing.T) { costs[contender] = append(costs[contender], runCluster(t, contender)) })
		}
	}
	rows := []string{"incumbent ms\tKadenza ms\tratio"}
	for i, ours := range costs[kadenza][:min(len(costs[kadenza]), len(costs[incumbent]))] {
		rows = append(rows, fmt.Sprintf("%.2f\t%.2f\t%.2f", costs[incumbent][i], ours, ours/costs[incumbent][i]))
	}
	table(fmt.Sprintf("CPU of a swarm of %d on loopback TCP, for a Provide and a search", clusterSize), rows...)
}

// runCluster returns the process's CPU time for each pair of calls, in milliseconds.
func runCluster(t *testing.T, contender string) float64 {
	net, keys := testnet.TCP(t), sized(3, 150)
	var hosts []host.Host
	var nodes []router
	for range clusterSize {
		hosts = append(hosts, net.Host())
		nodes = append(nodes, lanNode(t, contender, hosts[len(hosts)-1], coord.ModeServer, testnet.Info(hosts[0])))
	}
	time.Sleep(sized(3*time.Second, 15*time.Second))
	runtime.GC()

	defer profile(t, contender)()
	before := processCPU(t)
	inParallel := func(call func(caller, key int)) {
		var running sync.WaitGroup
		for caller := range callers {
			running.Go(func() {
				for key := range keys {
					call(caller, caller*keys+key)
				}
			})
		}
		running.Wait()
	}
	inParallel(func(caller, key int) {
		assert.NoError(t, nodes[1+caller].Provide(t.Context(), testnet.Content(fmt.Sprint(key)), true))
	})
	inParallel(func(caller, key int) {
		found := <-nodes[1+callers+caller].FindProvidersAsync(t.Context(), testnet.Content(fmt.Sprint(key)), 1)
		assert.Equal(t, hosts[1+caller].ID(), found.ID)
	})
	time.Sleep(time.Second)
	took := (processCPU(t) - before).Seconds() * 1000 / float64(callers*keys)
	t.Logf("%.2f ms", took)
	return took
}

func lanNode(t *testing.T, contender string, h host.Host, mode coord.Mode, bootstrap peer.AddrInfo) router {
	if contender == kadenza {
		return world.Kadenza(t, h, kadt.LAN(), coord.WithMode(mode), coord.WithBootstrapPeers(bootstrap))
	}
	options := []dht.Option{dht.Mode(dht.ModeServer), dht.ProtocolExtension("/lan")}
	if mode == coord.ModeClient {
		options[0] = dht.Mode(dht.ModeClient)
	}
	if bootstrap.ID != h.ID() {
		options = append(options, dht.BootstrapPeers(bootstrap))
	}
	return world.Incumbent(t, h, options...)
}

func processCPU(t *testing.T) time.Duration {
	var used syscall.Rusage
	require.NoError(t, syscall.Getrusage(syscall.RUSAGE_SELF, &used))
	return time.Duration(used.Utime.Nano() + used.Stime.Nano())
}

// profile writes Kadenza's CPU profile to the file that profileVariable names, if any.
func profile(t *testing.T, contender string) (stop func()) {
	name := os.Getenv(profileVariable)
	if name == "" || contender != kadenza {
		return func() {}
	}
	file, err := os.Create(name)
	require.NoError(t, err)
	require.NoError(t, pprof.StartCPUProfile(file))
	return pprof.StopCPUProfile
}
