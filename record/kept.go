package record

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"math"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Keep adds items to those that are republished, as pending. It returns the page
// for a [kadt.Kept] event, or nil if all are keys that were being provided
// already. Such a key is announced afresh only if its item is Pending. They are on
// disk when it returns. It sorts items. A value's Published should be the present time.
func (s *Store) Keep(ctx context.Context, items []kadt.Item) (*kadt.Page, error) {
	const named = 64 // beyond it, the sweep would not look at them one by one
	var fresh []kadt.Item
	count := 0
	err := s.editKept(ctx, synced, items, marking, func(old *kadt.Item, item kadt.Item) *kadt.Item {
		if old != nil && !old.Pending && !item.Pending && old.Value == nil && item.Value == nil {
			return old
		}
		count++
		if count <= named {
			fresh = append(fresh, item)
		}
		// The same value again is no new write, and must not displace one made since.
		if old != nil && (item.Value == nil || bytes.Equal(old.Value, item.Value)) {
			item.Published, item.Holders = old.Published, old.Holders
		}
		item.Pending = true
		return &item
	})
	switch {
	case err != nil || count == 0:
		return nil, err
	case count > named:
		return &kadt.Page{}, nil
	default:
		return &kadt.Page{Items: fresh}, nil
	}
}

// Drop stops republishing items: values for those whose Value is not nil, and
// otherwise provider records. It sorts them.
func (s *Store) Drop(ctx context.Context, items []kadt.Item) error {
	return s.editKept(ctx, synced, items, notMarking, func(old *kadt.Item, item kadt.Item) *kadt.Item {
		if old != nil && (old.Value == nil) != (item.Value == nil) {
			return old
		}
		return nil
	})
}

// SavePage carries out a [kadt.Save] command. It leaves alone an item that has
// been dropped or has changed since it was loaded.
func (s *Store) SavePage(ctx context.Context, page *kadt.Page) error {
	err := s.editKept(ctx, written, slices.Clone(page.Items), notMarking, func(old *kadt.Item, item kadt.Item) *kadt.Item {
		if old != nil && item.Successor != nil && bytes.Equal(old.Value, item.Successor) {
			item.Value = item.Successor // it has come to us by itself meanwhile
		}
		if old == nil || !bytes.Equal(old.Value, item.Value) {
			return old
		}
		return &item
	})
	for _, item := range page.Items {
		if item.Successor != nil && err == nil {
			err = s.succeed(ctx, item)
		}
	}
	if err != nil || page.Cursor == nil {
		return err
	}
	entry := appendTime(binary.BigEndian.AppendUint64(nil, page.Cursor.Position), page.Cursor.Due)
	entry = appendPeer(entry, cmp.Or(page.Cursor.Announced, kadt.NewPeer("")))
	entry = binary.AppendUvarint(entry, uint64(page.Cursor.SwarmSize))
	return s.write(ctx, written, func(tx *transaction) error {
		tx.entries[s.path(cursorEntry)] = seal(entry)
		return nil
	})
}

// succeed replaces a kept value, and our own copy of it, with its successor.
func (s *Store) succeed(ctx context.Context, item kadt.Item) error {
	key := item.Target.Preimage
	v := &value{kadt.Record{Key: key, Value: item.Successor, Received: item.Published, Stamp: item.Stamp, Extra: item.Extra}, s.params.Self}
	return s.write(ctx, synced, func(tx *transaction) error {
		old, err := tx.value(key)
		if err != nil {
			return err
		}
		unchanged := false
		err = s.edit(tx, []kadt.Item{item}, notMarking, func(kept *kadt.Item, _ kadt.Item) *kadt.Item {
			unchanged = kept != nil && bytes.Equal(kept.Value, item.Value)
			if unchanged {
				kept.Value = item.Successor
			}
			return kept
		})
		if err == nil && unchanged {
			tx.replaceValue(old, v)
		}
		return err
	})
}

// LoadPage carries out a [kadt.Load] command, and returns the page filled in.
func (s *Store) LoadPage(request *kadt.Page) (*kadt.Page, error) {
	page, weight := *request, 0
	page.More = false
	for n := range s.shardsIn(shardOf(page.From), shardOf(page.To)) {
		count := s.shardCount(n)
		someHeldByFew := count.fewest > 0 && int(count.fewest) <= page.Holders
		noneDue := page.Before == 0 && count.pending == 0 && !someHeldByFew
		if count.items == 0 || noneDue {
			continue
		}
		items, err := readShard(s.get(s.shardPath(n)))
		if err != nil {
			return request, err
		}
		for _, item := range items {
			head := item.Target.Key.Head()
			inRange := page.From <= head && head <= page.To
			old := page.Before != 0 && item.Published < page.Before
			heldByFew := item.Holders > 0 && item.Holders <= page.Holders
			due := item.Pending || old || heldByFew
			if !inRange || !due {
				continue
			}
			page.More = len(page.Items) > 0 && weight >= page.Limit
			if page.More {
				return &page, nil
			}
			weight++
			if item.Value != nil {
				weight += kadt.ValueWeight + len(item.Value)/1024
				s.complete(&item)
			}
			page.Items = append(page.Items, item)
		}
	}
	return &page, nil
}

// complete gives a kept value the stamp and the extra fields that our own copy has.
func (s *Store) complete(item *kadt.Item) {
	entry, _ := s.get(s.pathOf(valueFolder, item.Target.Key)) // without one, the servers' copies decide
	if own, _ := decodeValue(entry); own != nil && bytes.Equal(own.Value, item.Value) {
		item.Stamp, item.Extra = own.Stamp, own.Extra
	}
}

// Resume returns the page for the [kadt.Kept] event after a restart, or nil if
// nothing is kept.
func (s *Store) Resume() (*kadt.Page, error) {
	if kept, _ := s.KeptCounts(); kept == 0 {
		return nil, nil
	}
	// Without a cursor, every key is due.
	page, path := &kadt.Page{Cursor: &kadt.Cursor{}, Holders: s.fewestHolders()}, s.path(cursorEntry)
	entry, err := s.get(path)
	if entry == nil {
		return page, err
	}
	r := unseal(entry)
	cursor := kadt.Cursor{Position: uint64(r.time()), Due: r.time()}
	if r.more() {
		if announced := r.peer(); announced.ID() != "" {
			cursor.Announced = announced
		}
	}
	if r.more() {
		cursor.SwarmSize = int(min(r.number(), math.MaxInt32))
	}
	if r.err == nil {
		*page.Cursor = cursor
	} else {
		s.damaged(path.String())
	}
	return page, nil
}

// Kept returns the item with this key, or nil.
func (s *Store) Kept(key kadt.Key) (*kadt.Item, error) {
	n := shardOf(key.Head())
	if s.shardCount(n).items == 0 {
		return nil, nil
	}
	items, err := readShard(s.get(s.shardPath(n)))
	if i, ok := searchItems(items, key); ok {
		return &items[i], nil
	}
	return nil, err
}

// KeptCounts returns how many items are kept, and how many of them are pending.
func (s *Store) KeptCounts() (kept, pending int) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.kept.items, s.kept.pending
}

// Incomplete returns how many of the kept items some of their closest servers lack.
func (s *Store) Incomplete() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.kept.lacking
}

// followKept makes a value that is being republished follow a later one, unless
// the validator ranks that lower. One that we have written ourselves is pending,
// since servers may not have it yet.
func (s *Store) followKept(tx *transaction, v *value, written bool) error {
	if s.kept.items == 0 {
		return nil
	}
	later := []kadt.Item{{Target: kadt.NewTarget(v.Key), Value: v.Value, Published: v.Received, Pending: true}}
	return s.edit(tx, later, notMarking, func(old *kadt.Item, item kadt.Item) *kadt.Item {
		switch {
		case old == nil || old.Value == nil || bytes.Equal(old.Value, item.Value):
		case s.params.Validators.prefers(v.Key, old.Value, item.Value) && s.params.Validators.Validate(v.Key, old.Value) == nil:
		case written:
			return &item
		default:
			// Whoever has written it has gone to the same servers. With no holder it would pass for a new write of ours.
			old.Value, old.Holders = item.Value, max(old.Holders, 1)
		}
		return old
	})
}
