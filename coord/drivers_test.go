package coord_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
	"github.com/kadenza-dht/kadenza/sim"
)

// The script has two clients among eight servers. All of those hold every key, because
// how far a write spreads beyond the k closest depends on the order of replies.
const (
	writer, reader = 0, 1
	scriptServers  = 8
)

func scriptConfig(c *kadt.Config) {
	c.Quorum = 3
	c.ValueLifetime, c.ProviderLifetime, c.AddressLifetime = 4*time.Minute, 4*time.Minute, 4*time.Minute
	c.RepublishInterval = 2 * time.Minute
}

// driver is what the script needs of real hosts and of the simulator. Nodes are numbered:
// the two clients, then the servers.
type driver interface {
	put(node int, key, value string) error
	get(node int, key string) (string, error)
	provide(node int, key string) error
	findProviders(node int, key string) ([]peer.ID, error)
	closest(node int, key string) ([]peer.ID, error)
	keepValue(node int, key, value string) error
	keepKey(node int, key string) error
	dropKey(node int, key string) error
	restart(node int)
	wait(time.Duration)
}

// cast is the nodes' identities and datastores, and describes them without naming any.
type cast struct {
	t      *testing.T
	config kadt.Config
	ids    []peer.ID
	disks  []datastore.Batching
}

func newCast(t *testing.T) *cast {
	c := &cast{t: t, config: kadt.DefaultConfig()}
	scriptConfig(&c.config)
	for range 2 + scriptServers {
		c.disks = append(c.disks, dssync.MutexWrap(datastore.NewMapDatastore()))
	}
	return c
}

// byRank returns the clients, and then the servers from the closest to key.
func (c *cast) byRank(key string) []peer.ID {
	ranked := slices.Clone(c.ids)
	slices.SortFunc(ranked[2:], func(a, b peer.ID) int {
		return kadt.KeyOf(key).CompareDistance(kadt.KeyOf(string(a)), kadt.KeyOf(string(b)))
	})
	return ranked
}

func (c *cast) ranks(key string, ids []peer.ID) (ranks []int) {
	for _, id := range ids {
		ranks = append(ranks, slices.Index(c.byRank(key), id))
	}
	return ranks
}

func (c *cast) store(id peer.ID) *record.Store {
	disk := c.disks[slices.Index(c.ids, id)]
	store, err := record.Open(c.t.Context(), record.Params{Self: id, Swarm: kadt.Private(protocolID), Config: &c.config, Datastore: disk})
	require.NoError(c.t, err)
	return store
}

// holdings says what each node has on its disk under key, expired or not.
func (c *cast) holdings(key string) (all []string) {
	for _, id := range c.byRank(key) {
		store, held := c.store(id), ""
		value, err := store.GetValue(0, key)
		require.NoError(c.t, err)
		if value != nil {
			held = string(value.Value)
		}
		providers, err := store.Providers(nil, 0, kadt.KeyOf(key))
		require.NoError(c.t, err)
		for _, rank := range c.ranks(key, kadtest.IDs(providers)) {
			held += fmt.Sprint("p", rank)
		}
		item, err := store.Kept(kadt.KeyOf(key))
		require.NoError(c.t, err)
		if item != nil {
			held += fmt.Sprintf("(keeps %q at %d)", item.Value, item.Holders)
		}
		all = append(all, held)
	}
	return all
}

func outcome(err error) string {
	for name, kind := range map[string]error{"stale": coord.ErrStale, "invalid": coord.ErrInvalid} {
		if errors.Is(err, kind) {
			return name
		}
	}
	if errors.Is(err, routing.ErrNotFound) || errors.Is(err, kadt.ErrNotFound) {
		return "not found"
	}
	return fmt.Sprint(err)
}

// play returns each step's result, and what the stores hold after it.
func play(d driver, c *cast) (log []string) {
	step := func(name, key string, result string, err error) {
		d.wait(3 * time.Second)
		log = append(log, fmt.Sprintf("%s: %s %s %q", name, result, outcome(err), c.holdings(key)))
	}
	get := func(name string, node int, key string) {
		value, err := d.get(node, key)
		step(name, key, value, err)
	}
	find := func(name, key string) {
		providers, err := d.findProviders(reader, key)
		step(name, key, fmt.Sprint(c.ranks(key, providers)), err)
	}
	once, kept := sim.Key(1), sim.Key(2)

	closest, err := d.closest(reader, once)
	step("closest", once, fmt.Sprint(c.ranks(once, closest)), err)
	get("get nothing", reader, "/v/a")
	step("put invalid", "/v/a", "", d.put(writer, "/v/a", "bad"))
	step("put", "/v/a", "", d.put(reader, "/v/a", "v1"))
	step("put later", "/v/a", "", d.put(writer, "/v/a", "v2"))
	get("get later", reader, "/v/a")
	step("put later still", "/v/a", "", d.put(writer, "/v/a", "v4"))
	step("put stale", "/v/a", "", d.put(reader, "/v/a", "v3"))
	step("keep value", "/v/b", "", d.keepValue(writer, "/v/b", "v1"))
	step("put kept value", "/v/b", "", d.put(writer, "/v/b", "v2"))
	step("provide", once, "", d.provide(writer, once))
	find("find", once)
	step("keep key", kept, "", d.keepKey(writer, kept))

	table, err := c.store(c.ids[writer]).Table()
	step("table saved while running", kept, fmt.Sprint(len(table) > 0), err)
	d.restart(writer)
	d.wait(7 * time.Minute)
	find("find expired", once)
	find("find kept", kept)
	step("collected", "/v/a", "", nil)
	step("republished", "/v/b", "", nil)
	require.NoError(c.t, d.dropKey(writer, kept))
	d.wait(7 * time.Minute)
	find("find dropped", kept)
	return log
}

func TestOneScriptGivesTheSameResultsAndStoresOnRealHostsAndInTheSimulator(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		onHosts, simulated := newCast(t), newCast(t)
		log := play(newRealDriver(w, onHosts), onHosts)
		require.Equal(t, log, play(newSimDriver(simulated), simulated))

		// They do not merely agree.
		require.Contains(t, log, `get later: v2 <nil> ["v2" "v2" "v2" "v2" "v2" "v2" "v2" "v2" "v2" "v2"]`)
		require.Contains(t, log, `collected:  <nil> ["" "" "" "" "" "" "" "" "" ""]`)
		require.Contains(t, log, `republished:  <nil> ["v2(keeps \"v2\" at 8)" "" "v2" "v2" "v2" "v2" "v2" "v2" "v2" "v2"]`)
	})
}

type realDriver struct {
	*world
	cast  *cast
	hosts []host.Host
	nodes []node
}

func newRealDriver(w *world, c *cast) *realDriver {
	d := &realDriver{world: w, cast: c, nodes: make([]node, len(c.disks))}
	for range c.disks {
		h := w.Host()
		d.hosts, c.ids = append(d.hosts, h), append(c.ids, h.ID())
	}
	for i := range slices.Backward(c.disks) {
		d.start(i)
		d.wait(time.Second)
	}
	d.wait(20 * time.Second)
	return d
}

func (d *realDriver) start(i int) {
	options := []coord.Option{coord.WithConfig(scriptConfig), coord.WithDatastore(d.cast.disks[i])}
	if last := len(d.nodes) - 1; i != last {
		options = append(options, through(d.nodes[last]))
	}
	if i == writer || i == reader {
		options = append(options, asClient)
	}
	d.nodes[i] = d.nodeOn(d.hosts[i], options...)
}

func contentOf(key string) cid.Cid { return cid.NewCidV1(cid.Raw, multihash.Multihash(key)) }

func (d *realDriver) put(i int, key, value string) error {
	return d.nodes[i].PutValue(d.t.Context(), key, []byte(value))
}

func (d *realDriver) get(i int, key string) (string, error) {
	value, err := d.nodes[i].GetValue(d.t.Context(), key)
	return string(value), err
}

func (d *realDriver) provide(i int, key string) error {
	return d.nodes[i].Provide(d.t.Context(), contentOf(key), true)
}

func (d *realDriver) findProviders(i int, key string) ([]peer.ID, error) {
	providers, err := d.nodes[i].FindProviders(d.t.Context(), contentOf(key), 0)
	return ids(providers), err
}

func (d *realDriver) closest(i int, key string) ([]peer.ID, error) {
	return d.nodes[i].GetClosestPeers(d.t.Context(), key)
}

func (d *realDriver) keepValue(i int, key, value string) error {
	return d.nodes[i].StartRepublishing(d.t.Context(), key, []byte(value))
}

func (d *realDriver) keepKey(i int, key string) error {
	return d.nodes[i].StartProviding(d.t.Context(), multihash.Multihash(key))
}

func (d *realDriver) dropKey(i int, key string) error {
	return d.nodes[i].StopProviding(d.t.Context(), multihash.Multihash(key))
}

func (d *realDriver) restart(i int) {
	require.NoError(d.t, d.nodes[i].Close())
	d.start(i)
}

func (d *realDriver) wait(duration time.Duration) { time.Sleep(duration) }

type simDriver struct {
	net   *sim.Network
	nodes []*sim.Node
}

func newSimDriver(c *cast) *simDriver {
	w := sim.Ideal()
	w.Nodes, w.Swarm, w.Config = 1, kadt.Private(protocolID), c.config
	w.Validators = record.Validators{"v": kadtest.Versions{}}
	net, err := sim.New(w)
	require.NoError(c.t, err)
	c.t.Cleanup(func() { require.NoError(c.t, net.Err()) })
	net.Nodes()[0].Stop() // a world's own nodes take no datastore

	d := &simDriver{net: net, nodes: make([]*sim.Node, len(c.disks))}
	c.ids = make([]peer.ID, len(c.disks))
	for i, disk := range slices.Backward(c.disks) {
		spec := sim.Spec{Datastore: disk, Bootstrap: []*sim.Node{}}
		if last := len(d.nodes) - 1; i != last {
			spec.Bootstrap = d.nodes[last:]
		}
		if i == writer || i == reader {
			spec.Mode = kadt.ModeClient
		}
		d.nodes[i], err = net.Add(spec)
		require.NoError(c.t, err)
		c.ids[i] = d.nodes[i].ID()
		d.wait(time.Second)
	}
	d.wait(20 * time.Second)
	return d
}

func (d *simDriver) put(i int, key, value string) error {
	return d.nodes[i].PutValue(key, []byte(value)).Result.Err
}

func (d *simDriver) get(i int, key string) (string, error) {
	result := d.nodes[i].GetValue(key).Result
	return string(result.Value), result.Err
}

func (d *simDriver) provide(i int, key string) error { return d.nodes[i].Provide(key).Result.Err }

func (d *simDriver) findProviders(i int, key string) ([]peer.ID, error) {
	op := d.nodes[i].FindProviders(key, 0)
	return op.Providers, op.Result.Err
}

func (d *simDriver) closest(i int, key string) ([]peer.ID, error) {
	result := d.nodes[i].GetClosestPeers(key).Result
	return kadtest.IDs(result.Peers), result.Err
}

func (d *simDriver) keepValue(i int, key, value string) error {
	return d.nodes[i].StartRepublishing(key, []byte(value))
}

func (d *simDriver) keepKey(i int, key string) error { return d.nodes[i].StartProviding(key) }
func (d *simDriver) dropKey(i int, key string) error { return d.nodes[i].StopPublishing(key) }

func (d *simDriver) restart(i int) {
	d.nodes[i].Stop()
	d.nodes[i].Start()
}

func (d *simDriver) wait(duration time.Duration) { d.net.Advance(duration) }
