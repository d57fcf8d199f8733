package coord

import (
	"context"
	"fmt"
	"slices"
	"time"

	p2prouting "github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// keysPerWrite bounds the keys of one datastore batch.
const keysPerWrite = 1 << 15

// Publication says how a kept key stands.
type Publication struct {
	// Last is when a majority of its closest servers last took it, or zero, and
	// Holders how many did.
	Last    time.Time
	Holders int
	// Pending says that it is new, or that the last attempt fell short.
	Pending bool
}

// StartProviding announces this node as a provider of keys, and keeps doing so
// every Config.RepublishInterval, across restarts. It returns once the keys are
// in the datastore, whether or not the node has joined. If any key is invalid,
// none is taken. Many keys in one call are much cheaper than one in each.
func (c *Coordinator) StartProviding(ctx context.Context, keys ...multihash.Multihash) error {
	for i, key := range keys {
		if err := record.CheckProviderKey(c.swarm, string(key)); err != nil {
			return fmt.Errorf("key %d of %d: %w", i+1, len(keys), err)
		}
	}
	return c.editKept(ctx, keys, c.keep)
}

// StopProviding stops announcing keys. The records that servers hold expire by
// themselves. A key that is not being provided is no error.
func (c *Coordinator) StopProviding(ctx context.Context, keys ...multihash.Multihash) error {
	return c.editKept(ctx, keys, c.store.Drop)
}

// StartRepublishing keeps a value alive, ours or anybody's, as StartProviding
// does a key. If a later value is written under the key, by this node or by another,
// that one is republished instead.
func (c *Coordinator) StartRepublishing(ctx context.Context, key string, value []byte) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	value, err := c.keepValue(ctx, key, value)
	if err != nil {
		return err
	}
	return c.closedOr(c.keep(ctx, []kadt.Item{{Target: kadt.NewTarget(key), Value: value, Published: c.wallTime()}}))
}

// StopRepublishing undoes [Coordinator.StartRepublishing].
func (c *Coordinator) StopRepublishing(ctx context.Context, key string) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	return c.closedOr(c.store.Drop(ctx, []kadt.Item{{Target: kadt.NewTarget(key), Value: []byte{}}}))
}

// Publication says when a kept key was last published, and to how many peers.
// The key is a value's key, or a multihash as string(key). One that is not kept
// is routing.ErrNotFound.
func (c *Coordinator) Publication(key string) (Publication, error) {
	if err := c.enter(); err != nil {
		return Publication{}, err
	}
	defer c.running.Done()
	item, err := c.store.Kept(kadt.KeyOf(key))
	if err != nil {
		return Publication{}, c.closedOr(err)
	} else if item == nil {
		return Publication{}, p2prouting.ErrNotFound
	}
	p := Publication{Holders: item.Holders, Pending: item.Pending}
	if item.Holders > 0 {
		p.Last = time.Unix(0, int64(item.Published))
	}
	return p, nil
}

func (c *Coordinator) editKept(ctx context.Context, keys []multihash.Multihash, edit func(context.Context, []kadt.Item) error) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	for chunk := range slices.Chunk(keys, keysPerWrite) {
		items := make([]kadt.Item, len(chunk))
		for i, key := range chunk {
			items[i].Target = kadt.NewTarget(string(key))
		}
		if err := edit(ctx, items); err != nil {
			return c.closedOr(err)
		}
	}
	return nil
}

// keep outlasts ctx, or keys could be stored without the sweep hearing of them.
func (c *Coordinator) keep(ctx context.Context, items []kadt.Item) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	page, err := c.store.Keep(c.life, items)
	if page != nil {
		c.post(input{event: kadt.Event{Kind: kadt.Kept, Page: page}})
	}
	return err
}

func (c *Coordinator) loadPage(request *kadt.Page) {
	page, err := c.store.LoadPage(request)
	c.storeFailed(err)
	c.post(input{event: kadt.NewLoaded(page, c.self(), err)})
}
