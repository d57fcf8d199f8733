package kubo

import (
	"bytes"
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/ipfs/boxo/routing/offline"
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
}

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
	both, err := coord.Combine(nodes...)
	return &router{both, offline.NewOfflineRouter(kuborouting.DHTValueDatastore(args.Datastore), args.Validator)}, err
}

func options(args libp2p.RoutingOptionArgs, cfg *config.Config, swarm kadt.Swarm) []coord.Option {
	return []coord.Option{
		coord.WithBootstrapPeers(within(swarm, args.BootstrapPeers)...),
		coord.WithDatastore(args.Datastore),
		coord.WithValidator("pk", args.Validator),
		coord.WithValidator("ipns", args.Validator),
		coord.WithLogger(logger()),
		coord.WithMetrics(prometheus.DefaultRegisterer),
		coord.WithConfig(func(c *kadt.Config) {
			c.OneHop = cfg.Routing.AcceleratedDHTClient.WithDefault(config.DefaultAcceleratedDHTClient)
			if interval := provideInterval(cfg); interval > 0 {
				// Kubo allows the whole lifetime of a record, which would let it lapse.
				c.RepublishInterval = min(max(interval, time.Second), c.ProviderLifetime-time.Hour)
			}
		}),
	}
}

func provideInterval(cfg *config.Config) time.Duration {
	return cfg.Provide.DHT.Interval.WithDefault(config.DefaultProvideDHTInterval)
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
	lan := r.Nodes()[1] // on Amino, records stay where they were written
	if err := lan.HandOver(ctx); err != nil {
		logger().Info("not all values were handed on", "error", err)
	}
	return r.Close()
}
