package rawnode

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// keysPerWrite bounds the keys of one datastore batch.
const keysPerWrite = 1 << 15

// key is a multihash, in either of the forms that callers have it in.
type key interface{ ~string | ~[]byte }

// StartProviding adds keys to those that the sweep announces. If any is invalid, none
// is taken. With again, those that are kept already are announced afresh too.
func StartProviding[K key](ctx context.Context, n *Node, keys []K, again bool) error {
	if err := CheckKeys(n, keys); err != nil {
		return err
	}
	for items := range Batches(keys) {
		for i := range items {
			items[i].Pending = again
		}
		if err := n.keep(ctx, items); err != nil {
			return err
		}
	}
	return nil
}

// StopProviding undoes [StartProviding], and has the core withdraw those of the keys that the node has provided.
func StopProviding[K key](ctx context.Context, now kadt.Time, n *Node, keys []K) error {
	for items := range Batches(keys) {
		if err := ctx.Err(); err != nil {
			return err
		}
		page, err := n.Store.BeginWithdrawal(context.WithoutCancel(ctx), now, items, false) // as in keep
		if err != nil {
			return err
		}
		if page != nil {
			n.withdrawn(page)
		}
	}
	return nil
}

func (n *Node) withdrawn(page *kadt.Page) {
	n.params.Deliver(kadt.Event{Kind: kadt.Withdrawn, Page: page})
}

// Unpublish marks the kept provider keys as pending, without telling the core, and yields them in sorted batches. It
// ends at its first error.
func (n *Node) Unpublish(ctx context.Context) iter.Seq2[[]kadt.Item, error] {
	return func(yield func([]kadt.Item, error) bool) {
		for page := (&kadt.Page{To: math.MaxUint64, Before: kadt.Never, Limit: keysPerWrite, More: true}); page.More; {
			loaded, err := n.Store.LoadPage(page)
			err = cmp.Or(err, ctx.Err())
			var items []kadt.Item
			page.More = loaded.More
			for _, item := range loaded.Items {
				page.From = item.Target.Key.Head() + 1
				if item.Value == nil {
					items = append(items, kadt.Item{Target: item.Target, Pending: true})
				}
			}
			if err == nil {
				_, err = n.Store.Keep(ctx, items)
			}
			if (len(items) > 0 || err != nil) && (!yield(items, err) || err != nil) {
				return
			}
		}
	}
}

// CheckKeys names the first key that the swarm takes no provider record for.
func CheckKeys[K key](n *Node, keys []K) error {
	for i, key := range keys {
		if err := record.CheckProviderKey(n.params.Store.Swarm, string(key)); err != nil {
			return fmt.Errorf("key %d of %d: %w", i+1, len(keys), err)
		}
	}
	return nil
}

// Batches yields keys as items, each once, in the order of the keyspace. So a long list
// comes to each shard of the store, and each region of the swarm, only once.
func Batches[K key](keys []K) iter.Seq[[]kadt.Item] {
	type place struct {
		key   kadt.Key
		index int
	}
	return func(yield func([]kadt.Item) bool) {
		places := make([]place, len(keys))
		for i, key := range keys {
			places[i] = place{kadt.KeyOf(string(key)), i}
		}
		slices.SortFunc(places, func(a, b place) int { return cmp.Or(cmp.Compare(a.key.Head(), b.key.Head()), a.key.Compare(b.key)) })
		places = slices.CompactFunc(places, func(a, b place) bool { return a.key == b.key })
		for batch := range slices.Chunk(places, keysPerWrite) {
			items := make([]kadt.Item, len(batch))
			for i, p := range batch {
				items[i].Target = kadt.Target{Key: p.key, Preimage: string(keys[p.index])}
			}
			if !yield(items) {
				return
			}
		}
	}
}

// Replace makes a stream of keys the set that each of nodes provides, and reads it once. If it
// fails before its end nothing is dropped. The counts are the first node's.
func Replace[K key](ctx context.Context, now func() kadt.Time, nodes []*Node, keys iter.Seq2[K, error]) (added, dropped int, err error) {
	all := make([]replacement, len(nodes))
	for i, n := range nodes {
		all[i].node = n
		all[i].Replacement, err = n.Store.Replace()
		if err != nil {
			return 0, 0, err
		}
		defer all[i].Close()
	}
	err = keepStream(ctx, all, keys)
	for i := range all {
		if err == nil {
			all[i].dropped, err = all[i].WithdrawOthers(ctx, now(), all[i].node.withdrawn)
		}
	}
	return all[0].added, all[0].dropped, err
}

// replacement is one node's part in a [Replace].
type replacement struct {
	*record.Replacement
	node           *Node
	added, dropped int
}

func keepStream[K key](ctx context.Context, all []replacement, keys iter.Seq2[K, error]) error {
	var batch []string
	count := 0
	for key, err := range keys {
		count++
		for _, r := range all {
			err = cmp.Or(err, record.CheckProviderKey(r.node.params.Store.Swarm, string(key)))
		}
		if err != nil {
			return fmt.Errorf("key %d: %w", count, err)
		}
		batch = append(batch, string(key))
		if len(batch) == keysPerWrite {
			err, batch = keepBatch(ctx, all, batch), batch[:0]
		}
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	// A stream may end early because ctx has, and must not pass for the whole set then.
	return cmp.Or(ctx.Err(), keepBatch(ctx, all, batch))
}

func keepBatch(ctx context.Context, all []replacement, keys []string) error {
	for items := range Batches(keys) {
		for i := range all {
			r := &all[i]
			added, err := r.Keep(context.WithoutCancel(ctx), items)
			r.added += added
			if added > 0 {
				r.node.params.Deliver(kadt.Event{Kind: kadt.Kept, Page: &kadt.Page{}})
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// StartRepublishing stores a value, and adds it to those that the sweep keeps alive.
func (n *Node) StartRepublishing(ctx context.Context, now kadt.Time, key string, value []byte) error {
	put := kadt.Task{Kind: kadt.TaskPutValue, Target: kadt.NewTarget(key), Value: value}
	item, err := n.Store.Kept(put.Target.Key)
	switch {
	case err != nil:
	case item != nil && item.Value != nil && bytes.Equal(item.Value, value):
		// The same value again is no new write, so it keeps its stamp.
		put.Value, err = item.Value, n.params.Store.Validators.Validate(key, value)
	default:
		err = n.Prepare(ctx, now, &put, false)
	}
	if err != nil {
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
