package world

import (
	"context"
	"errors"
	"fmt"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	p2prouting "github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/journal/trace"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// Begin implements [Stage]. It makes the call through the public API.
func (s *Hosts) Begin(c *Call) {
	dht, began := s.nodes[c.Node].dht, time.Now()
	go func() {
		ctx := context.Background()
		if c.Deadline > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, c.Deadline)
			defer cancel()
		}
		ctx = trace.NewContext(ctx, func() trace.Follower {
			return func(_ time.Duration, ev *kadt.Event, cmd *kadt.Command) { c.follow(ev, cmd) }
		})
		err := c.make(ctx, dht)
		switch {
		case errors.Is(err, p2prouting.ErrNotFound):
			err = fmt.Errorf("%w: %w", kadt.ErrNotFound, err)
		case errors.Is(err, context.DeadlineExceeded):
			err = fmt.Errorf("%w: %w", kadt.ErrCanceled, err)
		}
		c.Returned, c.Took, c.Err = true, time.Since(began), err
	}()
	synctest.Wait()
}

func (c *Call) make(ctx context.Context, dht *coord.Coordinator) (err error) {
	var key string
	var keys []multihash.Multihash
	for _, each := range c.Keys {
		key, keys = c.Keys[0], append(keys, multihash.Multihash(each))
	}
	content := cid.NewCidV1(cid.Raw, multihash.Multihash(key))
	withPeers := coord.OnResult(ctx, func(r coord.Result) { c.addPeers(r.Peers...) })
	switch {
	case c.Do == Closest:
		_, err = dht.GetClosestPeers(withPeers, key)
	case c.Do == FindPeer:
		var found peer.AddrInfo
		found, err = dht.FindPeer(ctx, peer.ID(key))
		c.addPeers(found)
	case c.Do == Put && c.Lifetime > 0:
		err = dht.PutValue(withPeers, key, []byte(c.Value), coord.Lifetime(c.Lifetime))
	case c.Do == Put && c.Whole:
		_, err = dht.PutValueAll(withPeers, key, []byte(c.Value))
	case c.Do == Put:
		err = dht.PutValue(withPeers, key, []byte(c.Value))
	case c.Do == Get:
		var value []byte
		value, err = dht.GetValue(ctx, key, coord.Quorum(c.Count))
		c.Got = string(value)
	case c.Do == Provide && c.Whole:
		_, err = dht.ProvideAll(withPeers, content)
	case c.Do == Provide:
		err = dht.Provide(withPeers, content, true)
	case c.Do == FindProviders:
		err = c.search(ctx, dht, content)
	case c.Do == ProvideMany:
		err = dht.ProvideMany(ctx, keys)
	case c.Do == StartProviding:
		err = dht.StartProviding(ctx, keys...)
	case c.Do == StopProviding:
		err = dht.StopProviding(ctx, keys...)
	case c.Do == StartRepublishing:
		err = dht.StartRepublishing(ctx, key, []byte(c.Value))
	case c.Do == StopRepublishing:
		err = dht.StopRepublishing(ctx, key)
	case c.Do == Withdraw:
		err = dht.Withdraw(ctx, keys...)
	case c.Do == WatchValue:
		values, err := dht.WatchValue(ctx, key)
		return note(c, values, err, func(value []byte) sim.Change { return sim.Change{Value: value} })
	case c.Do == WatchProviders:
		changes, err := dht.WatchProviders(ctx, content)
		return note(c, changes, err, func(change coord.ProviderChange) sim.Change {
			return sim.Change{Provider: kadt.PeerFromInfo(change.Provider), Gone: change.Gone}
		})
	case c.Do == HandOver:
		err = dht.HandOver(ctx)
	case c.Do == WaitJoined:
		err = dht.WaitJoined(ctx)
	}
	return err
}

// note reads a watch until its node is closed.
func note[T []byte | coord.ProviderChange](c *Call, changes <-chan T, err error, convert func(T) sim.Change) error {
	if err != nil {
		return err
	}
	for change := range changes {
		c.Changes = append(c.Changes, convert(change))
	}
	return coord.ErrClosed
}

func (c *Call) search(ctx context.Context, dht *coord.Coordinator, content cid.Cid) error {
	began, err := time.Now(), coord.ErrClosed // unless there is a result
	ctx = coord.OnResult(ctx, func(r coord.Result) { err = r.Err })
	for provider := range dht.FindProvidersAsync(ctx, content, c.Count) {
		c.addPeers(provider)
		c.FoundAfter = append(c.FoundAfter, time.Since(began))
	}
	return err
}

func (c *Call) addPeers(infos ...peer.AddrInfo) {
	for _, info := range infos {
		if info.ID != "" {
			c.Peers = append(c.Peers, kadt.PeerFromInfo(info))
		}
	}
}
