package record

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"iter"
	"slices"

	"github.com/ipfs/go-datastore"

	"github.com/kadenza-dht/kadenza/kadt"
)

// The items to republish lie in shards, one entry for each value of the first
// 16 bits of their keys. A region is then a run of plain reads, on any
// datastore, and memory holds only a count for each shard.
const shardBits = 16

// The flags of an item.
const (
	flagPending = 1 << iota
	flagValue
	flagMarks
)

type keptIndex struct {
	items, pending, lacking int
	shards                  map[uint16]shardCount
}

type shardCount struct {
	items, pending, lacking int32
	// fewest is the fewest holders of any item that has some, or zero.
	fewest int32
}

func shardOf(head uint64) int { return int(head >> (64 - shardBits)) }

func (s *Store) shardPath(n int) datastore.Key { return s.path(fmt.Sprintf("%s%04x", keptFolder, n)) }

func (s *Store) shardCount(n int) shardCount {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.kept.shards[uint16(n)]
}

// shardsIn yields, in order, the shards from first to last that may have items.
func (s *Store) shardsIn(first, last int) iter.Seq[int] {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if len(s.kept.shards) > (last-first)/8 {
		return func(yield func(int) bool) {
			for n := first; n <= last; n++ {
				if !yield(n) {
					return
				}
			}
		}
	}
	var few []int
	for n := range s.kept.shards {
		if first <= int(n) && int(n) <= last {
			few = append(few, int(n))
		}
	}
	slices.Sort(few)
	return slices.Values(few)
}

func countItems(items []kadt.Item) (count shardCount) {
	for _, item := range items {
		count.items++
		if item.Pending {
			count.pending++
		}
		if item.Lacking > 0 {
			count.lacking++
		}
		count.fewest = fewer(count.fewest, int32(item.Holders))
	}
	return count
}

// fewer returns the lesser of two counts, of which zero is none.
func fewer(a, b int32) int32 { return cmp.Or(min(a, b), max(a, b)) }

func (s *Store) fewestHolders() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var fewest int32
	for _, count := range s.kept.shards {
		fewest = fewer(fewest, count.fewest)
	}
	return int(fewest)
}

func (k *keptIndex) set(n int, count shardCount) {
	old := k.shards[uint16(n)]
	k.items += int(count.items - old.items)
	k.pending += int(count.pending - old.pending)
	k.lacking += int(count.lacking - old.lacking)
	if k.shards == nil {
		k.shards = map[uint16]shardCount{}
	}
	k.shards[uint16(n)] = count
	if count.items == 0 {
		delete(k.shards, uint16(n))
	}
}

// encodeShard returns nil for an empty shard.
func encodeShard(items []kadt.Item) (entry []byte) {
	if len(items) == 0 {
		return nil
	}
	for _, item := range items {
		var flags uint64
		if item.Pending {
			flags |= flagPending
		}
		if item.Value != nil {
			flags |= flagValue
		}
		if len(item.Marks) > 0 || item.Lacking > 0 {
			flags |= flagMarks
		}
		entry = binary.AppendUvarint(appendTime(binary.AppendUvarint(entry, flags), item.Published), uint64(item.Holders))
		entry = appendField(entry, item.Target.Preimage)
		if item.Value != nil {
			entry = appendField(entry, item.Value)
		}
		if flags&flagMarks != 0 {
			entry = appendField(binary.AppendUvarint(entry, uint64(item.Lacking)), item.Marks)
		}
	}
	return seal(entry)
}

func decodeShard(entry []byte) ([]kadt.Item, error) {
	var items []kadt.Item
	r := unseal(entry)
	for r.more() {
		flags := r.number()
		item := kadt.Item{Pending: flags&flagPending != 0, Published: r.time(), Holders: int(r.number())}
		item.Target = kadt.NewTarget(string(r.field()))
		if flags&flagValue != 0 {
			item.Value = r.field()
		}
		if flags&flagMarks != 0 {
			item.Lacking, item.Marks = int(r.number()), r.field()
		}
		items = append(items, item)
	}
	if r.err != nil {
		return nil, r.err
	}
	return items, nil
}

// readShard takes the result of a read. A damaged shard is as good as empty.
func readShard(entry []byte, err error) ([]kadt.Item, error) {
	items, _ := decodeShard(entry)
	return items, err
}

func (s *Store) loadKept(_ datastore.Key, entry []byte) error {
	items, err := decodeShard(entry)
	if len(items) > 0 {
		s.kept.set(shardOf(items[0].Target.Key.Head()), countItems(items))
	}
	return err
}

func searchItems(items []kadt.Item, key kadt.Key) (int, bool) {
	return slices.BinarySearchFunc(items, key, func(item kadt.Item, key kadt.Key) int { return item.Target.Key.Compare(key) })
}

// editor returns what takes the place of old, which may be nil, given item.
type editor func(old *kadt.Item, item kadt.Item) *kadt.Item

func (s *Store) editKept(ctx context.Context, p promise, items []kadt.Item, mode markMode, change editor) error {
	if len(items) == 0 {
		return nil
	}
	slices.SortFunc(items, func(a, b kadt.Item) int { return a.Target.Key.Compare(b.Target.Key) })
	return s.write(ctx, p, func(tx *transaction) error { return s.edit(tx, items, mode, change) })
}

// edit applies change to the shards of items, which are sorted.
func (s *Store) edit(tx *transaction, items []kadt.Item, mode markMode, change editor) error {
	type edited struct {
		n     int
		entry []byte
		count shardCount
	}
	var edits []edited
	replacement := s.replacement.Load()
	for len(items) > 0 {
		n := shardOf(items[0].Target.Key.Head())
		before, err := tx.get(s.shardPath(n))
		if err != nil {
			replacement.loseMarks()
			return err
		}
		shard, _ := decodeShard(before)
		for ; len(items) > 0 && shardOf(items[0].Target.Key.Head()) == n; items = items[1:] {
			var old *kadt.Item
			i, found := searchItems(shard, items[0].Target.Key)
			if found {
				old = &shard[i]
			}
			next := change(old, items[0])
			replacement.follow(n, len(shard), i, found, next != nil, mode)
			switch {
			case found && next == nil:
				shard = slices.Delete(shard, i, i+1)
			case found:
				shard[i] = *next
			case next != nil:
				shard = slices.Insert(shard, i, *next)
			}
		}
		if after := encodeShard(shard); !bytes.Equal(before, after) {
			edits = append(edits, edited{n, after, countItems(shard)})
		}
	}
	for _, e := range edits {
		tx.entries[s.shardPath(e.n)] = e.entry
	}
	tx.committed = append(tx.committed, func() {
		for _, e := range edits {
			s.kept.set(e.n, e.count)
		}
	})
	return nil
}
