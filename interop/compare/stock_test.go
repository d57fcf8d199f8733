package compare

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/provider"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	onStock          = "Kadenza, stock host"
	onUnlimited      = "Kadenza, no limits"
	incumbentOnStock = "incumbent, stock host"
	// applicationDials is how many connections of its own the application opens and keeps.
	applicationDials = 30
)

// workload is what an application does with its node.
type workload struct {
	name string
	// keys are handed over at the start. Otherwise it makes calls, each a Provide and a
	// search, one every gap.
	keys, calls int
	gap         time.Duration
}

// tenant is one contender under one workload, on a host that it shares with an application.
type tenant struct {
	workload
	contender string
	host      host.Host
	router    router
	keep      func(keys []multihash.Multihash) error

	mu                    sync.Mutex
	provides, searches    []float64
	written               []cid.Cid
	found, dialed, failed int
	mostConnections       int
}

// TestStockHost runs each workload on the host that libp2p.New makes with 2 GiB, whose
// limit of 160 connections is well below what a DHT would like to open.
func TestStockHost(t *testing.T) {
	workloads := []workload{
		{name: "keys at the start", keys: 400},
		{name: "calls every second", calls: sized(30, 200), gap: time.Second},
		{name: "calls every 25 s", calls: sized(2, 40), gap: 25 * time.Second},
	}
	model := realistic(sized(250, *stockServers))
	rows := []string{"\t\trecall\terrors of Provide\tproviders found\tapplication's dials\tmost connections\tProvide p50 s\tp95 s\tfirst provider p50 s"}
	synctest.Test(t, func(t *testing.T) {
		w := world.New(t, model)
		w.FillTables()
		var friends []peer.AddrInfo
		for range applicationDials {
			friends = append(friends, testnet.Info(w.ServerHost(w.Identity())))
		}
		var tenants []*tenant
		for _, load := range workloads {
			for _, contender := range sized([]string{onStock}, []string{onStock, onUnlimited, incumbentOnStock}) {
				tenants = append(tenants, newTenant(t, w, load, contender, model.LastMile))
			}
		}
		var running sync.WaitGroup
		for _, n := range tenants {
			running.Go(func() { n.run(t, w, friends) })
		}
		running.Wait()
		for _, n := range tenants {
			rows = append(rows, n.report(t, w))
		}
	})
	table(fmt.Sprintf("On a stock host: realistic swarm of %d, seed %d", model.Nodes, model.Seed), rows...)
}

func newTenant(t *testing.T, w *world.World, load workload, contender string, lastMile time.Duration) *tenant {
	n := &tenant{workload: load, contender: contender}
	var options []libp2p.Option
	if contender == onUnlimited {
		options = append(options, testnet.Unlimited())
	}
	n.host = w.HostIn(*region, lastMile, options...)
	if contender != incumbentOnStock {
		ours := world.Kadenza(t, n.host, kadt.Amino(), coord.WithMode(coord.ModeClient), coord.WithBootstrapPeers(w.Bootstrap()...))
		n.router = ours
		n.keep = func(keys []multihash.Multihash) error { return ours.StartProviding(t.Context(), keys...) }
		return n
	}
	theirs := world.Incumbent(t, n.host, dht.Mode(dht.ModeClient), dht.BootstrapPeers(w.Bootstrap()...))
	n.router = theirs
	if load.keys > 0 {
		sweep, err := provider.New(provider.WithRouter(theirs), provider.WithMessageSender(theirs.MessageSender()),
			provider.WithHost(n.host), provider.WithSelfAddrs(n.host.Addrs), provider.WithMaxWorkers(16))
		require.NoError(t, err)
		t.Cleanup(func() { _ = sweep.Close() })
		n.keep = func(keys []multihash.Multihash) error { return sweep.StartProviding(true, keys...) }
	}
	return n
}

func (n *tenant) run(t *testing.T, w *world.World, friends []peer.AddrInfo) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	// The application dials while the node is busiest.
	duration := time.Duration(n.calls) * n.gap
	if n.keys > 0 {
		duration = 15 * time.Second
	} else {
		time.Sleep(sized(30*time.Second, settling))
	}
	tasks.Go(func() { n.dial(t.Context(), friends, duration) })

	var keys []multihash.Multihash
	for i := range n.keys + n.calls {
		n.written = append(n.written, testnet.Content(fmt.Sprint(*seed, n.name, n.contender, i)))
		keys = append(keys, n.written[i].Hash())
	}
	if n.keys > 0 {
		assert.NoError(t, n.keep(keys))
		time.Sleep(sized(time.Minute, 5*time.Minute))
		return
	}
	for i, own := range n.written {
		sought := testnet.Content(fmt.Sprint(*seed, n.name, "sought", i))
		for _, s := range w.Closest(string(sought.Hash())) {
			assert.NoError(t, s.ProviderStore().AddProvider(t.Context(), sought.Hash(), friends[0]))
		}
		tasks.Go(func() {
			n.timed(&n.provides, func() { n.count(&n.failed, n.router.Provide(t.Context(), own, true) != nil) })
		})
		time.Sleep(n.gap / 2)
		tasks.Go(func() {
			var first peer.AddrInfo
			n.timed(&n.searches, func() { first = <-n.router.FindProvidersAsync(t.Context(), sought, 1) })
			n.count(&n.found, first.ID == friends[0].ID)
		})
		time.Sleep(n.gap / 2)
	}
	time.Sleep(afterWrite)
}

func (n *tenant) dial(ctx context.Context, friends []peer.AddrInfo, over time.Duration) {
	for _, friend := range friends {
		n.count(&n.dialed, n.host.Connect(ctx, friend) == nil)
		n.host.ConnManager().Protect(friend.ID, "application")
		time.Sleep(over / applicationDials)
		n.mostConnections = max(n.mostConnections, len(n.host.Network().Conns()))
	}
}

func (n *tenant) timed(seconds *[]float64, call func()) {
	start := time.Now()
	call()
	n.mu.Lock()
	defer n.mu.Unlock()
	*seconds = append(*seconds, time.Since(start).Seconds())
}

func (n *tenant) count(total *int, yes bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if yes {
		*total++
	}
}

func (n *tenant) report(t *testing.T, w *world.World) string {
	var recalls []float64
	for _, content := range n.written {
		key := string(content.Hash())
		recalls = append(recalls, w.Recall(key, func(s *world.Server) bool { return s.Provides(key) }))
	}
	if n.contender == onStock {
		assert.GreaterOrEqual(t, mean(recalls), 0.98, n.name)
		assert.Positive(t, slices.Min(recalls), n.name)
		assert.Equal(t, n.calls, n.found, n.name)
		assert.Zero(t, n.failed, n.name)
		assert.Equal(t, applicationDials, n.dialed, n.name)
	}
	row := fmt.Sprintf("%s\t%s\t%.3f\t%d\t%d of %d\t%d of %d\t%d", n.name, n.contender, mean(recalls), n.failed, n.found, n.calls, n.dialed, applicationDials, n.mostConnections)
	if n.calls == 0 {
		return row + "\t\t\t"
	}
	return row + fmt.Sprintf("\t%.3f\t%.3f\t%.3f", percentile(n.provides, 50), percentile(n.provides, 95), percentile(n.searches, 50))
}
