package rawnode

import (
	"context"
	"fmt"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// keysPerWrite bounds the keys of one datastore batch.
const keysPerWrite = 1 << 15

// key is a multihash, in either of the forms that callers have it in.
type key interface{ ~string | ~[]byte }

// StartProviding adds keys to those that the sweep announces. If any is invalid, none
// is taken.
func StartProviding[K key](ctx context.Context, n *Node, keys []K) error {
	for i, key := range keys {
		if err := record.CheckProviderKey(n.params.Store.Swarm, string(key)); err != nil {
			return fmt.Errorf("key %d of %d: %w", i+1, len(keys), err)
		}
	}
	return inBatches(ctx, keys, n.keep)
}

// StopProviding undoes [StartProviding].
func StopProviding[K key](ctx context.Context, n *Node, keys []K) error {
	return inBatches(ctx, keys, n.Store.Drop)
}

func inBatches[K key](ctx context.Context, keys []K, write func(context.Context, []kadt.Item) error) error {
	for batch := range slices.Chunk(keys, keysPerWrite) {
		items := make([]kadt.Item, len(batch))
		for i, key := range batch {
			items[i].Target = kadt.NewTarget(string(key))
		}
		if err := write(ctx, items); err != nil {
			return err
		}
	}
	return nil
}

// StartRepublishing stores a value, and adds it to those that the sweep keeps alive.
func (n *Node) StartRepublishing(ctx context.Context, now kadt.Time, key string, value []byte) error {
	put := kadt.Task{Kind: kadt.TaskPutValue, Target: kadt.NewTarget(key), Value: value}
	if err := n.Prepare(ctx, now, &put, false); err != nil {
		return err
	}
	return n.keep(ctx, []kadt.Item{{Target: put.Target, Value: put.Value, Published: now}})
}

// StopRepublishing undoes [Node.StartRepublishing].
func (n *Node) StopRepublishing(ctx context.Context, key string) error {
	// A Value that is not nil selects the kept value, and not a provider key of that name.
	return n.Store.Drop(ctx, []kadt.Item{{Target: kadt.NewTarget(key), Value: []byte{}}})
}

// keep outlasts ctx once it has begun. Otherwise the items could be stored without the
// sweep hearing of them.
func (n *Node) keep(ctx context.Context, items []kadt.Item) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	page, err := n.Store.Keep(context.WithoutCancel(ctx), items)
	if page != nil {
		n.params.Deliver(kadt.Event{Kind: kadt.Kept, Page: page})
	}
	return err
}
