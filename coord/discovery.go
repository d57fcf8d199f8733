package coord

import (
	"cmp"
	"context"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
)

// These are go-libp2p's RoutingDiscovery's: the longest time between two advertisements, and the peers of a search.
const (
	maxAdvertisement = 3 * time.Hour
	defaultPeers     = 100
)

// ServiceCID returns the content under which [Coordinator.Discovery] and go-libp2p's RoutingDiscovery advertise a
// namespace. With it a program can also keep providing a service, withdraw it, or watch its instances.
func ServiceCID(namespace string) cid.Cid {
	hash, _ := multihash.Sum([]byte(namespace), multihash.SHA2_256, -1) // it fails only for an unknown function
	return cid.NewCidV1(cid.Raw, hash)
}

// Discovery returns the node as go-libp2p's discovery.Discovery. It finds and is found by RoutingDiscovery.
//
// Advertise announces the node once, for discovery.TTL if that is given. It returns how long that lasts, and three hours
// at most, so advertise again well before. A key that the node keeps has the lifetime of all its announcements.
func (c *Coordinator) Discovery() discovery.Discovery {
	return directory{&Multi{nodes: []*Coordinator{c}}}
}

// Discovery is [Coordinator.Discovery] in every swarm.
func (m *Multi) Discovery() discovery.Discovery { return directory{m} }

type directory struct{ swarms *Multi }

func (d directory) Advertise(ctx context.Context, namespace string, opts ...discovery.Option) (time.Duration, error) {
	var options discovery.Options
	var mode writeMode
	err := options.Apply(opts...)
	if err == nil && options.Ttl != 0 {
		mode.lifetime, err = wholeSeconds("discovery.TTL", options.Ttl)
	}
	if err != nil {
		return 0, err
	}
	_, err = d.swarms.write(ctx, func(ctx context.Context, c *Coordinator) (Result, error) {
		_, err := c.provide(ctx, ServiceCID(namespace), mode)
		return Result{}, err
	})
	if err != nil {
		return 0, err
	}
	again := maxAdvertisement
	for _, c := range d.swarms.nodes {
		cfg := &c.config
		again = min(again, cmp.Or(options.Ttl, cfg.AnnouncementLifetime, again), cfg.ProviderLifetime, cfg.AddressLifetime)
	}
	return again, nil
}

func (d directory) FindPeers(ctx context.Context, namespace string, opts ...discovery.Option) (<-chan peer.AddrInfo, error) {
	var options discovery.Options
	if err := options.Apply(opts...); err != nil {
		return nil, err
	}
	if d.swarms.lead().life.Err() != nil {
		return nil, ErrClosed
	}
	return d.swarms.FindProvidersAsync(ctx, ServiceCID(namespace), cmp.Or(options.Limit, defaultPeers)), nil
}
