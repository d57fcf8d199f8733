package coord

import (
	"bytes"
	"context"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	p2prouting "github.com/libp2p/go-libp2p/core/routing"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/kadenza-dht/kadenza/kadt"
)

// GetClosestPeers is [Coordinator.GetClosestPeers] in the leading swarm, or in the first to answer
// while none is joined.
func (m *Multi) GetClosestPeers(ctx context.Context, key string) ([]peer.ID, error) {
	if lead := m.lead(); lead.Ready() {
		return lead.GetClosestPeers(ctx, key)
	}
	return first(ctx, m, func(ctx context.Context, c *Coordinator) ([]peer.ID, error) { return c.GetClosestPeers(ctx, key) })
}

// FindPeer is [Coordinator.FindPeer] with the addresses of every swarm that knows the peer.
func (m *Multi) FindPeer(ctx context.Context, id peer.ID) (found peer.AddrInfo, err error) {
	err = gather(ctx, m, func(ctx context.Context, c *Coordinator, yield func(peer.AddrInfo)) error {
		info, err := c.FindPeer(ctx, id)
		if info.ID != "" {
			yield(info)
		}
		return err
	}, func(_ *Coordinator, info peer.AddrInfo) bool {
		found = withAddrs(info, found.Addrs)
		return false
	})
	return found, err
}

// withAddrs returns a peer with some more addresses.
func withAddrs(info peer.AddrInfo, addrs []ma.Multiaddr) peer.AddrInfo {
	info.Addrs = ma.Unique(slices.Concat(info.Addrs, addrs))
	return info
}

// GetPublicKey returns the first swarm's answer to [Coordinator.GetPublicKey].
func (m *Multi) GetPublicKey(ctx context.Context, id peer.ID) (crypto.PubKey, error) {
	return first(ctx, m, func(ctx context.Context, c *Coordinator) (crypto.PubKey, error) { return c.GetPublicKey(ctx, id) })
}

// GetValue returns the best value of all swarms.
func (m *Multi) GetValue(ctx context.Context, key string, opts ...p2prouting.Option) (best []byte, err error) {
	err = m.search(ctx, key, opts, func(value []byte) { best = value })
	return best, err
}

// SearchValue yields each value, from any swarm, that is better than the last.
func (m *Multi) SearchValue(ctx context.Context, key string, opts ...p2prouting.Option) (<-chan []byte, error) {
	var errs []error
	for _, c := range m.nodes {
		if _, err := c.readOptions(key, opts); err != nil {
			errs = append(errs, err)
		}
	}
	if len(errs) == len(m.nodes) {
		return nil, m.blame(ctx, errs)
	}
	return stream(ctx, m.lead(), func(emit func([]byte)) error { return m.search(ctx, key, opts, emit) }), nil
}

func (m *Multi) search(ctx context.Context, key string, opts []p2prouting.Option, emit func([]byte)) error {
	var best *kadt.Record
	var bestFrom *Coordinator
	return gather(ctx, m, func(ctx context.Context, c *Coordinator, yield func([]byte)) error {
		return c.search(ctx, key, opts, yield)
	}, func(c *Coordinator, value []byte) bool {
		// A swarm's later word stands even if the validator does not rank it higher.
		found := &kadt.Record{Key: key, Value: value}
		if best == nil || c == bestFrom || c.validators.Judge(found, best, true) == kadt.Better {
			best, bestFrom = found, c
			emit(bytes.Clone(value))
		}
		return false
	})
}

// FindProvidersAsync yields up to count providers of all swarms, each once.
func (m *Multi) FindProvidersAsync(ctx context.Context, content cid.Cid, count int) <-chan peer.AddrInfo {
	return stream(ctx, m.lead(), func(emit func(peer.AddrInfo)) error { return m.findProviders(ctx, content, count, emit) })
}

// FindProviders collects what [Multi.FindProvidersAsync] yields, and also says why there is nothing.
func (m *Multi) FindProviders(ctx context.Context, content cid.Cid, count int) (providers []peer.AddrInfo, err error) {
	err = m.findProviders(ctx, content, count, func(p peer.AddrInfo) { providers = append(providers, p) })
	return providers, err
}

func (m *Multi) findProviders(ctx context.Context, content cid.Cid, count int, emit func(peer.AddrInfo)) error {
	seen := map[peer.ID]bool{}
	return gather(ctx, m, func(ctx context.Context, c *Coordinator, yield func(peer.AddrInfo)) error {
		return c.findProviders(ctx, content, count, yield)
	}, func(_ *Coordinator, p peer.AddrInfo) bool {
		if !seen[p.ID] {
			seen[p.ID] = true
			emit(p)
		}
		return count > 0 && len(seen) >= count
	})
}
