package kubo

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/multiformats/go-multihash"
)

// once announces keys that are not kept. It tries each until it has succeeded, across restarts.
//
// A neighbour's confirmation is enough while Amino is out of reach. But a node that is meant to be
// there still owes it the key, and makes up for that when it has joined.
type once struct {
	dht         *router
	fresh, owed *backlog
	// onAmino and onLAN count the keys that have succeeded there.
	onAmino, onLAN atomic.Int64
}

func openOnce(ctx context.Context, dht *router) (o *once, err error) {
	o = &once{dht: dht}
	if o.fresh, err = openBacklog(ctx, dht.store, "once"); err != nil {
		return nil, err
	}
	o.owed, err = openBacklog(ctx, dht.store, "owed")
	return o, err
}

func (o *once) start(w *workers) {
	w.run(func(ctx context.Context) { o.fresh.work(ctx, o.dht.WaitJoined, o.announce) })
	w.run(func(ctx context.Context) { o.owed.work(ctx, o.dht.amino().WaitJoined, o.announceOnAmino) })
}

func (o *once) announce(ctx context.Context, keys []multihash.Multihash) error {
	amino := o.dht.amino()
	if amino.Ready() {
		var beside sync.WaitGroup
		defer beside.Wait()
		if o.dht.lan().Ready() {
			beside.Go(func() { _ = o.announceOnLAN(ctx, keys) }) // Amino decides
		}
		return o.announceOnAmino(ctx, keys)
	}
	err := o.announceOnLAN(ctx, keys)
	if err == nil && (o.dht.seeksAmino || amino.Status().Peers > 0) {
		return o.owed.add(ctx, keys)
	}
	return err
}

func (o *once) announceOnAmino(ctx context.Context, keys []multihash.Multihash) error {
	return counted(&o.onAmino, keys, o.dht.amino().ProvideMany(ctx, keys))
}

func (o *once) announceOnLAN(ctx context.Context, keys []multihash.Multihash) error {
	return counted(&o.onLAN, keys, o.dht.lan().ProvideMany(ctx, keys))
}

func counted(total *atomic.Int64, keys []multihash.Multihash, err error) error {
	if err == nil {
		total.Add(int64(len(keys)))
	}
	return err
}

// clear drops the keys that wait, and counts them.
func (o *once) clear(ctx context.Context) (int, error) {
	fresh, err := o.fresh.clear(ctx)
	owed, err2 := o.owed.clear(ctx)
	return fresh + owed, errors.Join(err, err2)
}
