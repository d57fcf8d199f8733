package kubo_test

import (
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

const (
	amino = "/ipfs/kad/1.0.0"
	lan   = "/ipfs/lan/kad/1.0.0"
)

// exchange has reader find what writer publishes, and returns the content's CID.
func exchange(t *testing.T, writer, reader *repository, text string) string {
	t.Helper()
	content := writer.add(text, "--fast-provide-root=false")
	// Unmodified Kubo does not wait until it has a peer.
	eventually(t, "", func() string {
		if _, err := writer.try("", "routing", "provide", content); err != nil {
			return err.Error()
		}
		return ""
	})
	reader.awaitProvider(content, writer)
	key := "self"
	if reader.program == stock {
		// With Amino empty it answers from its own copy of an older record, so it gets a new name.
		key = content
		writer.ipfs("key", "gen", key)
	}
	name := writer.ipfs("name", "publish", "-Q", "--key", key, content)
	require.Equal(t, "/ipfs/"+content, reader.ipfs("name", "resolve", "--nocache", name), "from %s", writer.program)
	return content
}

func TestBesideUnmodifiedKuboInBothDirectionsAndAcrossARestart(t *testing.T) {
	t.Parallel()
	server, a, b := serve(t), newRepository(t, ours), newRepository(t, stock)
	a.start(server)
	b.start(server)
	a.awaitMetric("table_peers", lan, "2")
	for _, pair := range [][2]*repository{{a, b}, {b, a}} {
		writer, reader := pair[0], pair[1]
		exchange(t, writer, reader, "from "+writer.id)
		require.Equal(t, strings.TrimSuffix(writer.ipfs("id", "-f", "<addrs>"), "/p2p/"+writer.id), reader.ipfs("routing", "findpeer", writer.id))
	}
	added := a.add("announced by adding alone", "--fast-provide-root=false")
	b.awaitProvider(added, a)
	require.Contains(t, a.ipfs("dht", "query", b.id), b.id)
	_, err := a.try("", "version", "check")
	require.ErrorContains(t, err, "Kadenza")

	// As clients of a new server they have no reason to connect, and nobody has their records.
	for _, pair := range [][2]*repository{{a, b}, {b, a}} {
		writer, reader := pair[0], pair[1]
		a.shutDown()
		b.shutDown()
		server = serve(t)
		a.start(server, "--routing", "dhtclient")
		b.start(server, "--routing", "dhtclient")
		b.awaitProvider(added, a)
		text := "after a restart, from " + writer.id
		content := exchange(t, writer, reader, text)
		_, _ = reader.try("", "swarm", "disconnect", "/p2p/"+writer.id) // a saved table may have led to it
		require.NotContains(t, reader.ipfs("swarm", "peers"), writer.id)
		require.Equal(t, text, reader.ipfs("cat", content))
	}
}

func TestARepositoryKeepsItsContentAndNamesOnTheWayThereAndBack(t *testing.T) {
	t.Parallel()
	r, reader, server := newRepository(t, stock), newRepository(t, stock), serve(t)
	content := r.add("added before")
	r.ipfs("name", "publish", "--allow-offline", content)

	r.program = ours
	require.Equal(t, "added before", r.ipfs("cat", content), "without a daemon")
	r.start(nil)
	require.Equal(t, "/ipfs/"+content, r.ipfs("name", "resolve", "--nocache", r.id), "with no peer at all")
	r.ipfs("swarm", "connect", server[0])
	reader.start(server)
	reader.awaitProvider(content, r)
	later := r.add("added later")
	r.ipfs("name", "publish", later)
	r.shutDown()

	r.program = stock
	require.Equal(t, "/ipfs/"+later, r.ipfs("name", "resolve", "--nocache", r.id))
	latest := r.add("added last")
	r.ipfs("name", "publish", "--allow-offline", latest)
	r.program = ours
	r.start(nil)
	require.Equal(t, "/ipfs/"+latest, r.ipfs("name", "resolve", "--nocache", r.id))
	require.Equal(t, "0", r.metric("republish_behind_seconds", amino))
	r.shutDown()
	r.configure(func(c *config.Config) { c.Plugins.Plugins["kadenza"] = config.Plugin{Disabled: true} })
	r.start(nil)
	require.Empty(t, r.metric("joined", lan))
	r.ipfs("stats", "dht")
}

// witness is a server that counts the announcements of each key.
type witness struct {
	addr    []string
	mu      sync.Mutex
	counts  map[string]int
	refuses atomic.Bool
}

func newWitness(t *testing.T) *witness { return newWitnessOf(t, lan) }

func newWitnessOf(t *testing.T, swarm string) *witness {
	h, w := testnet.TCP(t).Host(), &witness{counts: map[string]int{}}
	testnet.Script(h, swarm, func(_ network.Stream, request *pb.Message) (*pb.Message, bool) {
		if request.GetType() != pb.Message_ADD_PROVIDER {
			return testnet.Referral(request), true
		}
		if w.refuses.Load() {
			return nil, false
		}
		w.mu.Lock()
		defer w.mu.Unlock()
		w.counts[string(request.GetKey())]++
		return nil, true
	})
	addrs, err := peer.AddrInfoToP2pAddrs(new(testnet.Info(h)))
	require.NoError(t, err)
	w.addr = []string{addrs[0].String()}
	return w
}

func (w *witness) count(content string) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.counts[string(cid.MustParse(content).Hash())]
}

func (w *witness) total() (n int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, count := range w.counts {
		n += int64(count)
	}
	return n
}

// await waits for so many more announcements.
func (w *witness) await(t *testing.T, content string, more int) {
	t.Helper()
	want := w.count(content) + more
	require.Eventually(t, func() bool { return w.count(content) >= want }, time.Minute, 20*time.Millisecond)
}

func (w *witness) awaitFirst(t *testing.T, content string) {
	t.Helper()
	require.Eventually(t, func() bool { return w.count(content) > 0 }, time.Minute, 20*time.Millisecond)
}

func TestWhatIsPinnedIsRepublishedUntilItIsUnpinned(t *testing.T) {
	t.Parallel()
	r, w := newRepository(t, ours), newWitness(t)
	r.configure(func(c *config.Config) {
		c.Provide.Strategy, c.Provide.DHT.Interval = config.NewOptionalString("pinned"), config.NewOptionalDuration(time.Second)
	})
	r.start(w.addr)
	stays, goes := r.add("stays"), r.add("goes", "--pin=false")
	w.await(t, stays, 3)
	require.Zero(t, w.count(goes))
	r.ipfs("pin", "add", goes)
	w.await(t, goes, 3)

	r.ipfs("pin", "rm", goes)
	r.awaitMetric("kept_keys", lan, "2") // with the empty folder that `ipfs init` pins
	r.awaitMetric("kept_keys", amino, "2")
	w.await(t, stays, 2)
	last := w.count(goes)
	w.await(t, stays, 3)
	require.Equal(t, last, w.count(goes))

	r.shutDown()
	r.configure(func(c *config.Config) { c.Provide.Enabled = config.False })
	r.start(nil)
	require.Equal(t, "0", r.metric("kept_keys", lan))
}

func TestTheOtherWaysToProvide(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		change func(*config.Provide)
		again  []string
		kept   string
	}{
		"by default":         {func(p *config.Provide) { p.Strategy = config.NewOptionalString("roots") }, []string{"routing", "reprovide"}, "2"},
		"legacy":             {func(p *config.Provide) { p.DHT.SweepEnabled = config.False }, []string{"routing", "reprovide"}, "0"},
		"without a schedule": {func(p *config.Provide) { p.Enabled, p.DHT.Interval = config.True, config.NewOptionalDuration(0) }, nil, "0"},
	} {
		t.Run(name, func(t *testing.T) {
			r, w := newRepository(t, ours), newWitness(t)
			r.configure(func(cfg *config.Config) { c.change(&cfg.Provide) })
			r.start(nil)
			content := r.add(name, "--fast-provide-root=false")
			if c.kept == "0" && c.again != nil { // the legacy provider looks for peers once a minute
				r.shutDown()
				r.start(w.addr)
				content = r.add("with a peer", "--fast-provide-root=false")
			}
			r.ipfs("swarm", "connect", w.addr[0])
			w.awaitFirst(t, content)
			r.awaitMetric("pending_keys", lan, "0")
			require.Equal(t, c.kept, r.metric("kept_keys", lan))
			if c.again == nil {
				c.again = []string{"provide", "once", content}
			}
			before := w.count(content)
			r.ipfs(c.again...)
			require.Eventually(t, func() bool { return w.count(content) > before }, time.Minute, 20*time.Millisecond)
		})
	}
}

func TestEachRoutingTypeHasItsModes(t *testing.T) {
	t.Parallel()
	r := newRepository(t, ours)
	for routingType, serving := range map[string][2]string{
		"auto": {"0", "1"}, "autoclient": {"0", "0"}, "dht": {"0", "1"}, "dhtclient": {"0", "0"}, "dhtserver": {"1", "1"}, "none": {},
	} {
		r.configure(func(c *config.Config) { c.Routing.Type = config.NewOptionalString(routingType) })
		r.start(nil)
		require.Equal(t, serving, [2]string{r.metric("serving", amino), r.metric("serving", lan)}, routingType)
		r.shutDown()
	}
}

func TestOnAminosProtocolWithTheAcceleratedClient(t *testing.T) {
	t.Parallel()
	a, b := newRepository(t, ours), newRepository(t, stock)
	// Amino takes no loopback address without this switch of Kubo's. The other tests are without it.
	a.env, b.env = []string{"TEST_DHT_STUB=1"}, []string{"TEST_DHT_STUB=1"}
	a.configure(func(c *config.Config) { c.Routing.AcceleratedDHTClient = config.True })
	b.start(nil, "--routing", "dhtserver")
	a.start([]string{b.ipfs("id", "-f", "<addrs>")}, "--routing", "dhtserver")
	a.awaitMetric("coverage_percent", amino, "100")
	exchange(t, a, b, "there")
	exchange(t, b, a, "back")
	a.awaitMetric("pending_keys", amino, "0")
}

func TestAFailedPublicationIsLoggedWithItsCause(t *testing.T) {
	t.Parallel()
	r := newRepository(t, ours)
	log := filepath.Join(r.dir, "log")
	r.env = []string{"GOLOG_FILE=" + log}
	r.start(nil)
	r.ipfs("name", "publish", r.add("a"))
	text, err := os.ReadFile(log)
	require.NoError(t, err)
	require.Regexp(t, "a record was not published.*no DHT server could be reached", string(text))
}
