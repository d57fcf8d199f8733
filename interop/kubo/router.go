package kubo

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/ipfs/boxo/routing/offline"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node/libp2p"
	kuborouting "github.com/ipfs/kubo/routing"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

// handOverTime bounds how long a daemon that is stopping hands its values on.
const handOverTime = 3 * time.Second

// router is a node in Amino and one in the LAN.
type router struct {
	*coord.Multi
	// offline holds the names that Kubo resolves and publishes without a daemon.
	offline routing.ValueStore
	// store is the repository's datastore.
	store datastore.Batching
	// seeksAmino says that there are bootstrap peers for it.
	seeksAmino bool
	// interval is the time between two announcements of a kept key, or zero if none is kept.
	interval time.Duration
	// background runs until the router stops.
	background *workers
}

func (r *router) amino() *coord.Coordinator { return r.Nodes()[0] }
func (r *router) lan() *coord.Coordinator   { return r.Nodes()[1] }

func newRouter(args libp2p.RoutingOptionArgs, cfg *config.Config, mode coord.Mode) (*router, error) {
	amino, lan := kadt.Amino(), kadt.LAN()
	amino.Mode = mode
	if mode == coord.ModeClient {
		lan.Mode = mode
	}
	if os.Getenv("TEST_DHT_STUB") != "" { // Kubo's switch for trying Amino's protocol on loopback
		amino.Scope = kadt.ScopeAny
	}
	var nodes []*coord.Coordinator
	for _, swarm := range []kadt.Swarm{amino, lan} {
		node, err := coord.New(netadapter.New(args.Host, swarm), options(args, cfg, swarm)...)
		if err != nil {
			for _, other := range nodes {
				err = errors.Join(err, other.Close())
			}
			return nil, err
		}
		nodes = append(nodes, node)
	}
	both, err := coord.Dual(nodes[0], nodes[1])
	if err != nil {
		return nil, err
	}
	values := kuborouting.DHTValueDatastore(args.Datastore)
	r := &router{
		Multi: both, offline: offline.NewOfflineRouter(values, args.Validator), store: args.Datastore,
		seeksAmino: len(within(amino, args.BootstrapPeers)) > 0, interval: provideInterval(cfg), background: newWorkers(),
	}
	r.background.run(func(ctx context.Context) { collectValues(ctx, values, args.Validator) })
	return r, nil
}

func options(args libp2p.RoutingOptionArgs, cfg *config.Config, swarm kadt.Swarm) []coord.Option {
	store := args.Datastore
	if !cfg.Provide.DHT.ResumeEnabled.WithDefault(config.DefaultProvideDHTResumeEnabled) {
		store = withoutCursor{store}
	}
	return []coord.Option{
		coord.WithBootstrapPeers(within(swarm, args.BootstrapPeers)...),
		coord.WithDatastore(store),
		coord.WithValidator("pk", args.Validator),
		coord.WithValidator("ipns", args.Validator),
		coord.WithLogger(logger()),
		coord.WithMetrics(prometheus.DefaultRegisterer),
		coord.WithConfig(func(c *kadt.Config) {
			c.OneHop = cfg.Routing.AcceleratedDHTClient.WithDefault(config.DefaultAcceleratedDHTClient)
			c.RepublishInterval = cmp.Or(provideInterval(cfg), c.RepublishInterval)
		}),
	}
}

func provideInterval(cfg *config.Config) time.Duration {
	interval := cfg.Provide.DHT.Interval.WithDefault(config.DefaultProvideDHTInterval)
	if interval <= 0 {
		return 0
	}
	// Kubo allows the whole lifetime of a record, which would let it lapse.
	return min(max(interval, time.Second), kadt.DefaultConfig().ProviderLifetime-time.Hour)
}

// within returns the peers that have an address in a swarm's scope.
func within(swarm kadt.Swarm, peers []peer.AddrInfo) []peer.AddrInfo {
	return slices.DeleteFunc(slices.Clone(peers), func(p peer.AddrInfo) bool { return swarm.Direct(kadt.PeerFromInfo(p)) == nil })
}

// PutValue logs a failure, since Kubo passes over the errors of its routers.
func (r *router) PutValue(ctx context.Context, key string, value []byte, opts ...routing.Option) error {
	_ = r.offline.PutValue(ctx, key, value) // the swarm's store checks it too, and says what is wrong
	err := r.Multi.PutValue(ctx, key, value, opts...)
	if err != nil && ctx.Err() == nil {
		logger().Error("a record was not published", "error", err)
	}
	return err
}

func (r *router) GetValue(ctx context.Context, key string, opts ...routing.Option) ([]byte, error) {
	r.recall(ctx, key)
	return r.Multi.GetValue(ctx, key, opts...)
}

func (r *router) SearchValue(ctx context.Context, key string, opts ...routing.Option) (<-chan []byte, error) {
	r.recall(ctx, key)
	return r.Multi.SearchValue(ctx, key, opts...)
}

// recall takes a record that was stored offline, or before the repository came to Kadenza.
func (r *router) recall(ctx context.Context, key string) {
	value, err := r.offline.GetValue(ctx, key)
	if err != nil {
		return
	}
	for _, node := range r.Nodes() {
		// Storing the same again would lengthen its life.
		if own, _ := node.GetValue(ctx, key, routing.Offline); !bytes.Equal(own, value) {
			_ = node.PutValue(ctx, key, value, routing.Offline) // it is refused if the node has a better one
		}
	}
}

func (r *router) dropKeys(ctx context.Context) error {
	_, err := r.ReplaceProviding(ctx, func(func(multihash.Multihash, error) bool) {})
	return err
}

func (r *router) stop(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, handOverTime)
	defer cancel()
	r.background.close()
	// On Amino, records stay where they were written.
	if err := r.lan().HandOver(ctx); err != nil {
		logger().Info("not all values were handed on", "error", err)
	}
	return r.Close()
}
