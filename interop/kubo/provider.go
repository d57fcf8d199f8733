package kubo

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	boxoprovider "github.com/ipfs/boxo/provider"
	"github.com/ipfs/kubo/core/node"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// queueSize bounds the keys that wait in each queue. Callers wait for room beyond it.
const queueSize = 1 << 15

// provider is Kubo's provider on Kadenza's republishing.
//
// Kubo hands it every block as that is stored, so keys queue up and share their writes. Those
// to be kept that a crash loses come back with the strategy's stream after the next start.
type provider struct {
	dht   *router
	once  *once
	began time.Time
	// keeps is false with Provide.DHT.Interval=0, when every key is announced once.
	keeps bool
	// strategy lists all that the node should provide. It is set before the node starts.
	strategy boxoprovider.KeyChanFunc

	kept, forced, single chan multihash.Multihash
	// unstored counts the keys that have been queued, and are not in the datastore yet.
	unstored atomic.Int64
	// outdated has a token while the kept keys are to be compared with the strategy's.
	outdated chan struct{}
	syncing  sync.Mutex

	*workers
}

var (
	_ node.DHTProvider        = (*provider)(nil)
	_ boxoprovider.Reprovider = (*provider)(nil)
)

func newProvider(dht *router, keeps bool) (_ *provider, err error) {
	queue := func() chan multihash.Multihash { return make(chan multihash.Multihash, queueSize) }
	p := &provider{
		dht: dht, keeps: keeps, began: time.Now(), workers: newWorkers(),
		kept: queue(), forced: queue(), single: queue(), outdated: make(chan struct{}, 1),
	}
	if p.once, err = openOnce(p.life, dht); err != nil {
		return nil, fmt.Errorf("reading the keys that wait to be announced: %w", err)
	}
	for _, queue := range p.queues() {
		p.run(func(ctx context.Context) { p.serve(ctx, queue) })
	}
	p.once.start(p.workers)
	p.run(p.followStrategy)
	return p, nil
}

func (p *provider) queues() []chan multihash.Multihash {
	return []chan multihash.Multihash{p.kept, p.forced, p.single}
}

// serve stores a queue's keys, as many at a time as have gathered.
func (p *provider) serve(ctx context.Context, queue chan multihash.Multihash) {
	for ctx.Err() == nil {
		select {
		case first := <-queue:
			report(ctx, "keys were not stored, and will not be announced", p.store(queue, append(drain(queue), first)))
		case <-ctx.Done():
		}
	}
}

// store outlasts the provider's life, or its end would lose the keys at hand.
func (p *provider) store(queue chan multihash.Multihash, keys []multihash.Multihash) error {
	defer p.unstored.Add(-int64(len(keys)))
	if queue == p.single {
		return p.once.fresh.add(context.Background(), keys)
	}
	return p.dht.MultihashProvider().StartProviding(queue == p.forced, keys...)
}

func drain(queue chan multihash.Multihash) (keys []multihash.Multihash) {
	for range cap(queue) {
		select {
		case key := <-queue:
			keys = append(keys, key)
		default:
			return keys
		}
	}
	return keys
}

// StartProviding queues keys to be kept.
func (p *provider) StartProviding(force bool, keys ...multihash.Multihash) error {
	switch {
	case !p.keeps:
		return p.enqueue(p.single, keys)
	case force:
		return p.enqueue(p.forced, keys)
	default:
		return p.enqueue(p.kept, keys)
	}
}

// ProvideOnce queues keys to be announced once.
func (p *provider) ProvideOnce(keys ...multihash.Multihash) error { return p.enqueue(p.single, keys) }

// enqueue passes over a key that no server would take, such as a long inline block, and says so.
func (p *provider) enqueue(queue chan multihash.Multihash, keys []multihash.Multihash) (err error) {
	for _, key := range keys {
		if invalid := checkKey(key); invalid != nil {
			err = invalid
			continue
		}
		p.unstored.Add(1)
		select {
		case queue <- key:
		case <-p.life.Done():
		}
	}
	if p.life.Err() != nil {
		return coord.ErrClosed
	}
	return err
}

func checkKey(key multihash.Multihash) error {
	return record.CheckProviderKey(kadt.Amino(), string(key))
}

// Clear drops the keys that wait to be announced once. Kept keys stay.
func (p *provider) Clear() int {
	err := p.store(p.single, drain(p.single))
	dropped, err2 := p.once.clear(p.life)
	report(p.life, "not all keys were dropped", errors.Join(err, err2))
	return dropped
}

// RefreshSchedule is called by Kubo at the start, and once in each Provide.DHT.Interval.
func (p *provider) RefreshSchedule() error {
	signal(p.outdated)
	return nil
}

func (p *provider) followStrategy(ctx context.Context) {
	for {
		select {
		case <-p.outdated:
			report(ctx, "the kept keys were not brought up to date", p.sync(ctx))
		case <-ctx.Done():
			return
		}
	}
}

// sync makes the strategy's keys the kept ones, so that what is no longer pinned or stored is dropped.
func (p *provider) sync(ctx context.Context) error {
	p.syncing.Lock()
	defer p.syncing.Unlock()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// The strategy is asked within the replacement, which keeps the keys that are added after that.
	difference, err := p.dht.ReplaceProviding(ctx, func(yield func(multihash.Multihash, error) bool) {
		cids, err := p.strategy(ctx)
		if err != nil {
			yield(nil, err)
			return
		}
		for c := range cids {
			if checkKey(c.Hash()) == nil && !yield(c.Hash(), nil) {
				return
			}
		}
	})
	logger().Info("compared the kept keys with Provide.Strategy", "added", difference.Added, "dropped", difference.Dropped)
	return err
}

// Reprovide is `ipfs routing reprovide`. It brings the kept keys up to date, and has all of them
// announced again in the background.
func (p *provider) Reprovide(ctx context.Context) error {
	if err := p.sync(ctx); err != nil {
		return err
	}
	for key, err := range p.dht.KeptKeys(ctx) {
		if err == nil && key.Value == nil {
			err = p.StartProviding(true, multihash.Multihash(key.Key))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Close stores the keys that are still queued.
func (p *provider) Close() (err error) {
	p.close()
	for _, queue := range p.queues() {
		if keys := drain(queue); len(keys) > 0 {
			err = errors.Join(err, p.store(queue, keys))
		}
	}
	return err
}
