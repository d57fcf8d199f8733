package kubo

import (
	"context"
	"errors"
	"fmt"
	"sync"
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

var errNoRoom = fmt.Errorf("the node has no peers, and %d keys are waiting to be announced already", queueSize)

// provider is Kubo's provider on Kadenza's republishing.
//
// Kubo hands it every block as that is stored, so keys queue up and share their writes. Those
// that a crash loses come back with the strategy's stream after the next start.
type provider struct {
	dht *coord.Multi
	// keeps is false with Provide.DHT.Interval=0, when every key is announced once.
	keeps bool
	// strategy lists all that the node should provide. It is set before the node starts.
	strategy boxoprovider.KeyChanFunc

	kept, forced, once chan multihash.Multihash
	// outdated has a token while the kept keys are to be compared with the strategy's.
	outdated chan struct{}
	syncing  sync.Mutex

	life    context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
}

var (
	_ node.DHTProvider        = (*provider)(nil)
	_ boxoprovider.Reprovider = (*provider)(nil)
)

func newProvider(dht *coord.Multi, keeps bool) *provider {
	queue := func() chan multihash.Multihash { return make(chan multihash.Multihash, queueSize) }
	p := &provider{dht: dht, keeps: keeps, kept: queue(), forced: queue(), once: queue(), outdated: make(chan struct{}, 1)}
	p.life, p.stop = context.WithCancel(context.Background())
	keep := dht.MultihashProvider().StartProviding
	p.serve(p.kept, func(keys []multihash.Multihash) error { return keep(false, keys...) })
	p.serve(p.forced, func(keys []multihash.Multihash) error { return keep(true, keys...) })
	p.serve(p.once, func(keys []multihash.Multihash) error {
		if err := dht.WaitJoined(p.life); err != nil {
			return err
		}
		return dht.ProvideMany(p.life, keys)
	})
	p.running.Go(p.followStrategy)
	return p
}

// serve hands a queue's keys to announce, as many at a time as have gathered.
func (p *provider) serve(queue chan multihash.Multihash, announce func([]multihash.Multihash) error) {
	p.running.Go(func() {
		for p.life.Err() == nil {
			select {
			case first := <-queue:
				p.report("keys were not announced", announce(append(drain(queue), first)))
			case <-p.life.Done():
			}
		}
	})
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

func (p *provider) report(what string, err error) {
	if err != nil && p.life.Err() == nil {
		logger().Error(what, "error", err)
	}
}

// StartProviding queues keys to be kept.
func (p *provider) StartProviding(force bool, keys ...multihash.Multihash) error {
	switch {
	case !p.keeps:
		return p.enqueue(p.once, keys)
	case force:
		return p.enqueue(p.forced, keys)
	default:
		return p.enqueue(p.kept, keys)
	}
}

// ProvideOnce queues keys to be announced once.
func (p *provider) ProvideOnce(keys ...multihash.Multihash) error { return p.enqueue(p.once, keys) }

// enqueue passes over a key that no server would take, such as a long inline block, and says so.
func (p *provider) enqueue(queue chan multihash.Multihash, keys []multihash.Multihash) (err error) {
	for _, key := range keys {
		if invalid := checkKey(key); invalid != nil {
			err = invalid
			continue
		}
		for sent := false; !sent && p.life.Err() == nil; {
			if queue == p.once && len(queue) == cap(queue) && !p.dht.Ready() {
				return errNoRoom // and waiting would hold up `ipfs add`
			}
			select {
			case queue <- key:
				sent = true
			case <-time.After(time.Second):
			}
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
func (p *provider) Clear() int { return len(drain(p.once)) }

// RefreshSchedule is called by Kubo at the start, and once in each Provide.DHT.Interval.
func (p *provider) RefreshSchedule() error {
	select {
	case p.outdated <- struct{}{}:
	default:
	}
	return nil
}

func (p *provider) followStrategy() {
	for {
		select {
		case <-p.outdated:
			p.report("the kept keys were not brought up to date", p.sync(p.life))
		case <-p.life.Done():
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

// Close stores the keys that are still queued to be kept.
func (p *provider) Close() error {
	p.stop()
	p.running.Wait()
	keep := p.dht.MultihashProvider().StartProviding
	return errors.Join(keep(false, drain(p.kept)...), keep(true, drain(p.forced)...))
}
