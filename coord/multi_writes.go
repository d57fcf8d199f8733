package coord

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/ipfs/go-cid"
	p2prouting "github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"
)

// Provide is [Coordinator.Provide] in every swarm.
func (m *Multi) Provide(ctx context.Context, content cid.Cid, announce bool) error {
	if !announce {
		return onAll(m.nodes, func(c *Coordinator) error { return c.Provide(ctx, content, false) })
	}
	_, err := m.write(ctx, func(ctx context.Context, c *Coordinator) (Result, error) {
		return Result{}, c.Provide(ctx, content, true)
	})
	return err
}

// ProvideAll is [Coordinator.ProvideAll] in every swarm. The result has the holders of all.
func (m *Multi) ProvideAll(ctx context.Context, content cid.Cid) (Result, error) {
	return m.write(ctx, func(ctx context.Context, c *Coordinator) (Result, error) { return c.ProvideAll(ctx, content) })
}

// ProvideMany is [Coordinator.ProvideMany] in every swarm.
func (m *Multi) ProvideMany(ctx context.Context, keys []multihash.Multihash) error {
	own := make([]multihash.Multihash, len(keys)) // a swarm may get to them after we have returned
	for i, key := range keys {
		own[i] = bytes.Clone(key)
	}
	_, err := m.write(ctx, func(ctx context.Context, c *Coordinator) (Result, error) { return Result{}, c.ProvideMany(ctx, own) })
	return err
}

// PutValue is [Coordinator.PutValue] in every swarm that knows the namespace.
func (m *Multi) PutValue(ctx context.Context, key string, value []byte, opts ...p2prouting.Option) error {
	value = bytes.Clone(value) // a swarm may get to it after we have returned
	_, err := m.knowing(key).write(ctx, func(ctx context.Context, c *Coordinator) (Result, error) {
		return Result{}, c.PutValue(ctx, key, value, opts...)
	})
	return err
}

// PutValueAll is [Coordinator.PutValueAll] in every swarm that knows the namespace. The result has
// the holders of all.
func (m *Multi) PutValueAll(ctx context.Context, key string, value []byte) (Result, error) {
	value = bytes.Clone(value)
	return m.knowing(key).write(ctx, func(ctx context.Context, c *Coordinator) (Result, error) { return c.PutValueAll(ctx, key, value) })
}

// knowing returns the nodes that know a key's namespace, or all if none does: each then says which it knows.
func (m *Multi) knowing(key string) *Multi {
	nodes := slices.DeleteFunc(m.Nodes(), func(c *Coordinator) bool {
		_, err := c.validators.For(key)
		return err != nil
	})
	if len(nodes) == 0 {
		return &Multi{nodes: m.nodes}
	}
	return &Multi{nodes: nodes, public: m.public}
}

// HandOver is [Coordinator.HandOver] in every swarm that has peers, or in all if none has.
func (m *Multi) HandOver(ctx context.Context) error {
	nodes := slices.DeleteFunc(m.Nodes(), func(c *Coordinator) bool { return !c.hasPeers() })
	if len(nodes) == 0 {
		nodes = m.nodes
	}
	return onAll(nodes, func(c *Coordinator) error { return c.HandOver(ctx) })
}

// StartProviding is [Coordinator.StartProviding] in every swarm.
func (m *Multi) StartProviding(ctx context.Context, keys ...multihash.Multihash) error {
	return onAll(m.nodes, func(c *Coordinator) error { return c.StartProviding(ctx, keys...) })
}

// StopProviding is [Coordinator.StopProviding] in every swarm.
func (m *Multi) StopProviding(ctx context.Context, keys ...multihash.Multihash) error {
	return onAll(m.nodes, func(c *Coordinator) error { return c.StopProviding(ctx, keys...) })
}

// ReplaceProviding is [Coordinator.ReplaceProviding] in every swarm. It reads keys once, and
// returns the leading node's difference.
func (m *Multi) ReplaceProviding(ctx context.Context, keys iter.Seq2[multihash.Multihash, error]) (Difference, error) {
	return replaceProviding(ctx, m.ranked(), keys)
}

// MultihashProvider returns [Multi.StartProviding] in the form that boxo calls.
func (m *Multi) MultihashProvider() MultihashProvider { return MultihashProvider{m.nodes} }

// StartRepublishing is [Coordinator.StartRepublishing] in every swarm that knows the namespace.
func (m *Multi) StartRepublishing(ctx context.Context, key string, value []byte) error {
	return onAll(m.knowing(key).nodes, func(c *Coordinator) error { return c.StartRepublishing(ctx, key, value) })
}

// StopRepublishing is [Coordinator.StopRepublishing] in every swarm.
func (m *Multi) StopRepublishing(ctx context.Context, key string) error {
	return onAll(m.nodes, func(c *Coordinator) error { return c.StopRepublishing(ctx, key) })
}

// Publication is [Coordinator.Publication] in the leading swarm, or the next that keeps the key.
func (m *Multi) Publication(key string) (Publication, error) {
	for _, c := range m.ranked() {
		if p, err := c.Publication(key); !errors.Is(err, p2prouting.ErrNotFound) {
			return p, err
		}
	}
	return Publication{}, p2prouting.ErrNotFound
}

// KeptKeys yields the keys that any node keeps, each once, as [Multi.Publication] has them.
func (m *Multi) KeptKeys(ctx context.Context) iter.Seq2[KeptKey, error] {
	return keptKeys(ctx, m.ranked())
}
