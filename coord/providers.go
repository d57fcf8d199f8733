package coord

import (
	"context"
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/internal/rawnode"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// Provide records this node as a provider of content and, with announce, tells
// the servers closest to it, once. It returns when a majority of them has
// confirmed, and reaches the rest in the background, whatever becomes of ctx.
//
// A host that listens but has no address within the swarm's scope yet, as behind
// NAT, gets half of Config.OperationTimeout to learn one.
func (c *Coordinator) Provide(ctx context.Context, content cid.Cid, announce bool) error {
	_, err := c.provide(ctx, content, writeMode{offline: !announce})
	return err
}

// ProvideAll is [Coordinator.Provide] that waits for the whole write, slow peers
// included, and says who holds the record.
func (c *Coordinator) ProvideAll(ctx context.Context, content cid.Cid) (Result, error) {
	result, err := c.provide(ctx, content, writeMode{whole: true})
	return publicResult(result), err
}

// ProvideMany is [Coordinator.Provide] for a batch of keys. Those of one region share a lookup and
// a stream to each server, and yield to other calls. It returns when a majority has confirmed each
// key, or else says how many fell short. Only ctx bounds the whole, and if any key is invalid none
// is announced. [Coordinator.StartProviding] also tries again, and keeps announcing.
func (c *Coordinator) ProvideMany(ctx context.Context, keys []multihash.Multihash) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	if err := rawnode.CheckKeys(c.raw, keys); err != nil {
		return err
	}
	var errs []error
	for items := range rawnode.Batches(keys) {
		op := &call{task: kadt.Task{Kind: kadt.TaskProvideMany, Items: items}}
		if err := c.prepareWrite(ctx, op, writeMode{}); err != nil {
			return err
		}
		_, err := c.run(ctx, op)
		if err != nil && (ctx.Err() != nil || c.life.Err() != nil) {
			return err
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

func (c *Coordinator) provide(ctx context.Context, content cid.Cid, mode writeMode) (*kadt.Result, error) {
	if err := c.enter(); err != nil {
		return &kadt.Result{}, err
	}
	defer c.running.Done()
	target, err := c.contentTarget(content)
	if err != nil {
		return &kadt.Result{}, err
	}
	op := &call{task: kadt.Task{Kind: kadt.TaskProvide, Target: target, Lifetime: mode.lifetime}, whole: mode.whole}
	if err := c.prepareWrite(ctx, op, mode); err != nil || mode.offline {
		return &kadt.Result{}, err
	}
	result, err := c.run(ctx, op)
	if errors.Is(err, ErrNotStored) && len(c.host.Network().ListenAddresses()) == 0 {
		err = fmt.Errorf("%w (the host does not listen, and most servers refuse a record without an address)", err)
	}
	return result, err
}

func (c *Coordinator) contentTarget(content cid.Cid) (kadt.Target, error) {
	if !content.Defined() {
		return kadt.Target{}, fmt.Errorf("%w: the CID is undefined", ErrInvalid)
	}
	key := providerKey(content)
	return kadt.NewTarget(key), record.CheckProviderKey(c.swarm, key)
}

// FindProvidersAsync yields up to count providers of content, or all if count is
// zero, each once. Half of a count comes as replies arrive, and the rest when the
// closest servers have all answered, so that no few of them can fill it. A
// failure is published as a routing.QueryError event with this node's ID.
func (c *Coordinator) FindProvidersAsync(ctx context.Context, content cid.Cid, count int) <-chan peer.AddrInfo {
	return stream(ctx, c, func(emit func(peer.AddrInfo)) error { return c.findProviders(ctx, content, count, emit) })
}

// FindProviders collects what [Coordinator.FindProvidersAsync] yields, and also
// says why there is nothing: routing.ErrNotFound, or the failure.
func (c *Coordinator) FindProviders(ctx context.Context, content cid.Cid, count int) (providers []peer.AddrInfo, err error) {
	err = c.findProviders(ctx, content, count, func(p peer.AddrInfo) { providers = append(providers, p) })
	return providers, err
}

func (c *Coordinator) findProviders(ctx context.Context, content cid.Cid, count int, emit func(peer.AddrInfo)) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	target, err := c.contentTarget(content)
	if err != nil {
		return err
	}
	op := &call{
		task: kadt.Task{Kind: kadt.TaskFindProviders, Target: target, Count: max(count, 0)},
		found: func(n note) {
			info := n.peer.Info()
			c.remember(info)
			emit(info)
		},
	}
	if err := c.prepare(ctx, op); err != nil {
		return err
	}
	_, err = c.run(ctx, op)
	return err
}
