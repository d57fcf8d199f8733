package kubo

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// backlogRoot and backlogVersion are those of the format that docs/formats.md describes.
	backlogRoot    = root + "/kubo"
	backlogVersion = "1"
	// maxPage bounds the keys that are announced together.
	maxPage = 1 << 15
	// The pause after a round that has failed doubles from minPause to maxPause.
	minPause, maxPause = time.Second, 10 * time.Minute
)

// backlog is a set of keys in the datastore, each of which stays there until it has been announced.
type backlog struct {
	store  datastore.Batching
	prefix string
	// added has a token when there are keys that the last round may not have seen.
	added chan struct{}
	// changing keeps size true.
	changing sync.Mutex
	// size counts the keys, and announcing those among them that are being announced.
	size, announcing atomic.Int64
}

func openBacklog(ctx context.Context, store datastore.Batching, name string) (*backlog, error) {
	versionKey := datastore.RawKey(backlogRoot + "/version")
	switch version, err := store.Get(ctx, versionKey); {
	case errors.Is(err, datastore.ErrNotFound):
		if err := store.Put(ctx, versionKey, []byte(backlogVersion)); err != nil {
			return nil, err
		}
	case err != nil:
		return nil, err
	case string(version) != backlogVersion:
		return nil, fmt.Errorf("the keys under %s have format %.20q, and this build reads %s: run a later one", backlogRoot, version, backlogVersion)
	}
	b := &backlog{store: store, prefix: backlogRoot + "/" + name, added: make(chan struct{}, 1)}
	signal(b.added)
	return b, each(ctx, store, query.Query{Prefix: b.prefix}, func(entry query.Entry) error {
		if b.pathOf(entry.Value).String() != entry.Key {
			logger().Warn("dropping a corrupt datastore entry", "key", fmt.Sprintf("%q", entry.Key))
			return store.Delete(ctx, datastore.RawKey(entry.Key))
		}
		b.size.Add(1)
		return nil
	})
}

// pathOf sorts keys by their places in the keyspace, so that those of a page share their servers.
func (b *backlog) pathOf(key multihash.Multihash) datastore.Key {
	place := kadt.KeyOf(string(key))
	return datastore.RawKey(b.prefix + "/" + hex.EncodeToString(place[:]))
}

func (b *backlog) add(ctx context.Context, keys []multihash.Multihash) error {
	defer signal(b.added)
	return b.set(ctx, keys, true)
}

// set makes keys present or absent.
func (b *backlog) set(ctx context.Context, keys []multihash.Multihash, present bool) error {
	if len(keys) == 0 {
		return nil
	}
	b.changing.Lock()
	defer b.changing.Unlock()
	batch, err := b.store.Batch(ctx)
	if err != nil {
		return err
	}
	changed := map[datastore.Key]bool{}
	for _, key := range keys {
		path := b.pathOf(key)
		has, err := b.store.Has(ctx, path)
		switch {
		case err != nil || has == present:
		case present:
			changed[path], err = true, batch.Put(ctx, path, key)
		default:
			changed[path], err = true, batch.Delete(ctx, path)
		}
		if err != nil {
			return err
		}
	}
	if err := batch.Commit(ctx); err != nil {
		return err
	}
	if present {
		b.size.Add(int64(len(changed)))
	} else {
		b.size.Add(-int64(len(changed)))
	}
	return b.store.Sync(ctx, datastore.RawKey(b.prefix))
}

// clear drops all keys, and counts them.
func (b *backlog) clear(ctx context.Context) (int, error) {
	b.changing.Lock()
	defer b.changing.Unlock()
	removed, err := removeAll(ctx, b.store, b.prefix)
	b.size.Add(-int64(removed))
	return removed, err
}

// work hands the keys to announce, whenever joined has returned, until ctx ends.
func (b *backlog) work(ctx context.Context, joined func(context.Context) error, announce func(context.Context, []multihash.Multihash) error) {
	page, pause := maxPage, minPause
	// retry is nil unless a round has failed.
	var retry <-chan time.Time
	for {
		select {
		case <-b.added:
		case <-retry:
			retry, pause = nil, min(2*pause, maxPause)
		case <-ctx.Done():
			return
		}
		err := b.round(ctx, page, joined, announce)
		if err == nil {
			page, pause, retry = maxPage, minPause, nil
			continue
		}
		if retry == nil && ctx.Err() == nil {
			logger().Warn("keys were not announced; still trying", "keys", b.size.Load(), "error", err)
			retry = time.After(pause)
		}
		// A page fails as a whole. Smaller ones free the keys that share one with a key which nobody takes.
		page = max(min(page, int(b.size.Load()))/2, 1)
		sleep(ctx, minPause) // however often keys are added
	}
}

// round tries each key once, and returns the last failure. Each page is twice the last, so
// that a round has few of them.
func (b *backlog) round(ctx context.Context, first int, joined func(context.Context) error, announce func(context.Context, []multihash.Multihash) error) (failure error) {
	for passed, page := 0, first; int64(passed) < b.size.Load(); page = min(2*page, maxPage) {
		if err := joined(ctx); err != nil {
			return err
		}
		keys, err := b.page(ctx, passed, page)
		if err != nil || len(keys) == 0 {
			return errors.Join(err, failure)
		}
		b.announcing.Store(int64(len(keys)))
		err = announce(ctx, keys)
		if err == nil {
			err = b.set(ctx, keys, false)
		}
		b.announcing.Store(0)
		if err != nil {
			failure, passed = err, passed+len(keys)
		}
	}
	return failure
}

func (b *backlog) page(ctx context.Context, offset, limit int) (keys []multihash.Multihash, err error) {
	q := query.Query{Prefix: b.prefix, Orders: []query.Order{query.OrderByKey{}}, Offset: offset, Limit: limit}
	err = each(ctx, b.store, q, func(entry query.Entry) error {
		keys = append(keys, entry.Value)
		return nil
	})
	return keys, err
}
