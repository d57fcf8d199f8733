package record

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// shardsPerWrite bounds the shards that one step of a replacement edits, so that other writes
// get their turn.
const shardsPerWrite = 1024

var errMarksLost = errors.New("a write to the datastore failed while the keys were being replaced, so none was dropped")

// Replacement replaces the set of provider keys that a store keeps, by mark and sweep. It
// remembers one byte for each kept key, and writes only the shards that change. A key that is
// handed to [Store.Keep] meanwhile stays too.
type Replacement struct {
	store *Store
	// marks says which items of a shard stay, by their places in it. It is nil for a shard of
	// which none does. lost says that a failed write has put it out of step with the shards.
	// The writer's turn guards both.
	marks [1 << shardBits][]bool
	lost  bool
}

// Replace begins a replacement, which must be ended with [Replacement.Close].
func (s *Store) Replace() (*Replacement, error) {
	r := &Replacement{store: s}
	if !s.replacement.CompareAndSwap(nil, r) {
		return nil, fmt.Errorf("%w: the kept keys are being replaced already", kadt.ErrBusy)
	}
	return r, nil
}

// Close ends the replacement, whether or not it has dropped anything.
func (r *Replacement) Close() { r.store.replacement.CompareAndSwap(r, nil) }

// Keep marks items, which are sorted, and adds those that are new. It returns how many those are.
func (r *Replacement) Keep(ctx context.Context, items []kadt.Item) (added int, err error) {
	for part := range slices.Chunk(items, shardsPerWrite) {
		fresh := 0
		err := r.store.write(ctx, written, func(tx *transaction) error {
			return r.store.edit(tx, part, marking, func(old *kadt.Item, item kadt.Item) *kadt.Item {
				if old != nil {
					return old
				}
				fresh++
				item.Pending = true
				return &item
			})
		})
		if err != nil {
			return added, err
		}
		added += fresh
	}
	return added, nil
}

// DropOthers drops the provider keys that have not been marked, and returns how many those are.
// The new set is on disk when it returns.
func (r *Replacement) DropOthers(ctx context.Context) (dropped int, err error) {
	drop := func(tx *transaction, others []kadt.Item) error {
		return r.store.edit(tx, others, notMarking, func(*kadt.Item, kadt.Item) *kadt.Item { return nil })
	}
	return r.sweep(ctx, drop, func() {})
}

// WithdrawOthers is [Replacement.DropOthers] that also stores their withdrawals. It passes on each one's page, as
// [Store.BeginWithdrawal] returns it.
func (r *Replacement) WithdrawOthers(ctx context.Context, now kadt.Time, begun func(*kadt.Page)) (dropped int, err error) {
	var page *kadt.Page
	withdraw := func(tx *transaction, others []kadt.Item) (err error) {
		page, err = tx.beginWithdrawal(now, others, true)
		return err
	}
	return r.sweep(ctx, withdraw, func() {
		if page != nil {
			begun(page)
		}
	})
}

// sweep hands the unmarked keys to drop, one write's shards at a time, and calls stored after each.
func (r *Replacement) sweep(ctx context.Context, drop func(*transaction, []kadt.Item) error, stored func()) (dropped int, err error) {
	for first := 0; first < len(r.marks); first += shardsPerWrite {
		var others []kadt.Item
		if err := ctx.Err(); err != nil {
			return dropped, err
		}
		err := r.store.write(context.WithoutCancel(ctx), written, func(tx *transaction) (err error) {
			others, err = r.unmarked(tx, first)
			if err != nil {
				return err
			}
			return drop(tx, others)
		})
		if err != nil {
			return dropped, err
		}
		dropped += len(others)
		stored()
	}
	return dropped, r.store.Sync(ctx)
}

// unmarked lists the provider keys without a mark, in the shards of one write.
func (r *Replacement) unmarked(tx *transaction, first int) (others []kadt.Item, err error) {
	if r.lost {
		return nil, errMarksLost
	}
	for n := first; n < first+shardsPerWrite; n++ {
		marks := r.marks[n]
		allStay := marks != nil && !slices.Contains(marks, false)
		if allStay || r.store.shardCount(n).items == 0 {
			continue
		}
		items, err := readShard(tx.get(r.store.shardPath(n)))
		if err != nil {
			return nil, err
		}
		for i, item := range items {
			marked := i < len(marks) && marks[i]
			if !marked && item.Value == nil {
				others = append(others, item)
			}
		}
	}
	return others, nil
}

// follow keeps the marks in step with an edit of shard n, which had size items. The item at
// place i was there before, after or both. The receiver may be nil.
func (r *Replacement) follow(n, size, i int, before, after bool, mode markMode) {
	if r == nil {
		return
	}
	marks := r.marks[n]
	if len(marks) != size { // its first edit, or it has been found damaged
		marks = make([]bool, size)
	}
	switch {
	case before && after:
		marks[i] = marks[i] || mode == marking
	case before:
		marks = slices.Delete(marks, i, i+1)
	case after:
		marks = slices.Insert(marks, i, true)
	}
	r.marks[n] = marks
}

// loseMarks notes a failed write. The receiver may be nil.
func (r *Replacement) loseMarks() {
	if r != nil {
		r.lost = true
	}
}

// markMode says whether an edit makes its items stay through a replacement.
type markMode bool

const (
	marking    markMode = true
	notMarking markMode = false
)
