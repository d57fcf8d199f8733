// Package baddisk is a datastore that can fill up, or lose its last writes. The simulator's nodes
// have one, and so do the real nodes of tests.
//
// It starts no goroutine and reads no clock.
package baddisk

import (
	"context"
	"errors"
	"sync"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// ErrFull is what a write to a full disk returns.
var ErrFull = errors.New("no space left on the simulated disk")

// Disk is safe for concurrent use.
type Disk struct {
	mu    sync.Mutex
	inner datastore.Batching
	full  bool
	// synced has what each entry held at the last sync, if it has been written since. An entry
	// that did not exist has nil.
	synced map[datastore.Key][]byte
}

var _ datastore.Batching = (*Disk)(nil)

// New returns a disk that keeps its entries in inner.
func New(inner datastore.Batching) *Disk { return &Disk{inner: inner} }

// SetFull makes all writes fail, or work again.
func (d *Disk) SetFull(full bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.full = full
}

// LosePower undoes all that has been written since the last sync.
func (d *Disk) LosePower(ctx context.Context) (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for key, entry := range d.synced {
		err = errors.Join(err, d.set(ctx, key, entry))
	}
	d.synced = nil
	return err
}

func (d *Disk) set(ctx context.Context, key datastore.Key, entry []byte) error {
	if entry == nil {
		return d.inner.Delete(ctx, key)
	}
	return d.inner.Put(ctx, key, entry)
}

// write stores all entries or none. Nil deletes one.
func (d *Disk) write(ctx context.Context, entries map[datastore.Key][]byte) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.full {
		return ErrFull
	}
	if d.synced == nil {
		d.synced = map[datastore.Key][]byte{}
	}
	for key, entry := range entries {
		if _, noted := d.synced[key]; !noted {
			d.synced[key], _ = d.inner.Get(ctx, key)
		}
		if err := d.set(ctx, key, entry); err != nil {
			return err
		}
	}
	return nil
}

// Put implements [datastore.Write].
func (d *Disk) Put(ctx context.Context, key datastore.Key, entry []byte) error {
	return d.write(ctx, map[datastore.Key][]byte{key: entry})
}

// Delete implements [datastore.Write].
func (d *Disk) Delete(ctx context.Context, key datastore.Key) error { return d.Put(ctx, key, nil) }

// Sync implements [datastore.Datastore].
func (d *Disk) Sync(ctx context.Context, prefix datastore.Key) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.synced = nil
	return d.inner.Sync(ctx, prefix)
}

// Get implements [datastore.Read].
func (d *Disk) Get(ctx context.Context, key datastore.Key) ([]byte, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.inner.Get(ctx, key)
}

// Has implements [datastore.Read].
func (d *Disk) Has(ctx context.Context, key datastore.Key) (bool, error) {
	return datastore.GetBackedHas(ctx, d, key)
}

// GetSize implements [datastore.Read].
func (d *Disk) GetSize(ctx context.Context, key datastore.Key) (int, error) {
	return datastore.GetBackedSize(ctx, d, key)
}

// Query implements [datastore.Read].
func (d *Disk) Query(ctx context.Context, q query.Query) (query.Results, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.inner.Query(ctx, q)
}

// Close implements [datastore.Datastore]. The inner one stays open.
func (d *Disk) Close() error { return nil }

// Batch implements [datastore.Batching].
func (d *Disk) Batch(context.Context) (datastore.Batch, error) {
	return batch{d, map[datastore.Key][]byte{}}, nil
}

type batch struct {
	disk    *Disk
	entries map[datastore.Key][]byte
}

func (b batch) Put(_ context.Context, key datastore.Key, entry []byte) error {
	b.entries[key] = entry
	return nil
}

func (b batch) Delete(ctx context.Context, key datastore.Key) error { return b.Put(ctx, key, nil) }

func (b batch) Commit(ctx context.Context) error { return b.disk.write(ctx, b.entries) }
