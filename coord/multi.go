package coord

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	p2prouting "github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Multi is one host's nodes in several swarms, such as Amino and LAN, behind one
// routing.Routing. It writes to all and reads from all in parallel. Each node
// keeps to its own swarm's addresses, so no private one reaches a public swarm.
//
// A call succeeds if it does in any swarm. Once one has, it does not wait for
// swarms that the host has not joined, since a LAN is often empty; a write still
// goes to those that join in time. Nothing is "not found" while a swarm that should
// have answered has not.
type Multi struct{ nodes []*Coordinator }

var (
	_ p2prouting.Routing       = (*Multi)(nil)
	_ p2prouting.PubKeyFetcher = (*Multi)(nil)
)

// Combine joins nodes of one host. Closing the result closes them.
func Combine(nodes ...*Coordinator) (*Multi, error) {
	if len(nodes) == 0 || slices.Contains(nodes, nil) {
		return nil, errors.New("coord.Combine: want one or more nodes, and none of them nil")
	}
	for i, node := range nodes {
		if node.host.ID() != nodes[0].host.ID() {
			return nil, fmt.Errorf("coord.Combine: node %d is on another host than the first: want one host", i+1)
		}
		if slices.ContainsFunc(nodes[:i], func(other *Coordinator) bool { return other.swarm.Protocol == node.swarm.Protocol }) {
			return nil, fmt.Errorf("coord.Combine: two nodes are in %s: want one for each swarm", node.swarm.Protocol)
		}
	}
	return &Multi{nodes: slices.Clone(nodes)}, nil
}

// Close closes every node.
func (m *Multi) Close() error { return m.all((*Coordinator).Close) }

// Bootstrap is [Coordinator.Bootstrap] in every swarm.
func (m *Multi) Bootstrap(ctx context.Context) error {
	return m.all(func(c *Coordinator) error { return c.Bootstrap(ctx) })
}

// StartProviding is [Coordinator.StartProviding] in every swarm.
func (m *Multi) StartProviding(ctx context.Context, keys ...multihash.Multihash) error {
	return m.all(func(c *Coordinator) error { return c.StartProviding(ctx, keys...) })
}

// StopProviding is [Coordinator.StopProviding] in every swarm.
func (m *Multi) StopProviding(ctx context.Context, keys ...multihash.Multihash) error {
	return m.all(func(c *Coordinator) error { return c.StopProviding(ctx, keys...) })
}

// Provide is [Coordinator.Provide] in every swarm.
func (m *Multi) Provide(ctx context.Context, content cid.Cid, announce bool) error {
	if !announce {
		return m.all(func(c *Coordinator) error { return c.Provide(ctx, content, false) })
	}
	return m.write(ctx, func(ctx context.Context, c *Coordinator) error { return c.Provide(ctx, content, true) })
}

// PutValue is [Coordinator.PutValue] in every swarm that knows the namespace.
func (m *Multi) PutValue(ctx context.Context, key string, value []byte, opts ...p2prouting.Option) error {
	value = bytes.Clone(value) // a swarm may get to it after we have returned
	return m.write(ctx, func(ctx context.Context, c *Coordinator) error { return c.PutValue(ctx, key, value, opts...) })
}

// FindPeer returns the first swarm's answer to [Coordinator.FindPeer].
func (m *Multi) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	return first(ctx, m, func(ctx context.Context, c *Coordinator) (peer.AddrInfo, error) { return c.FindPeer(ctx, id) })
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
	return stream(ctx, m.open(), func(emit func([]byte)) error { return m.search(ctx, key, opts, emit) }), nil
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
	return stream(ctx, m.open(), func(emit func(peer.AddrInfo)) error {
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
	})
}
