package record

import (
	"context"
	"fmt"
	"strconv"
	"sync"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"
)

// writer batches writes without a goroutine of its own. Callers queue their
// changes, and whoever gets the turn commits all that are queued as one batch.
// So a slow datastore costs one delay for many changes, and changes to one entry
// never race.
type writer struct {
	mu     sync.Mutex
	queued []*change

	// turn is a lock that may be held across a wait. It guards what follows.
	turn chan struct{}
	tx   transaction
	// unversioned says that the version is still to be written.
	unversioned bool
	// unsynced says that something has been written since the last sync.
	unsynced bool
}

type change struct {
	// apply reads and writes through the transaction. If it returns an error,
	// it must have changed nothing.
	apply func(*transaction) error
	// durable asks that the change survive a crash once it is acknowledged.
	durable bool
	err     error
	done    chan struct{}
}

// transaction is a batch under construction. The store's memory changes only
// once the datastore has taken it.
type transaction struct {
	store *Store
	// entries has nil for a deletion.
	entries   map[datastore.Key][]byte
	total     usage
	usage     map[peer.ID]usage
	addresses map[peer.ID]address
	// committed runs under the store's lock.
	committed []func()
}

// write applies a change and waits until it is stored. If ctx ends first, the
// change may still be stored with a later one.
func (s *Store) write(ctx context.Context, durable bool, apply func(*transaction) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	w, c := &s.writer, &change{apply: apply, durable: durable, done: make(chan struct{})}
	w.mu.Lock()
	w.queued = append(w.queued, c)
	w.mu.Unlock()

	select {
	case w.turn <- struct{}{}:
		defer func() { <-w.turn }()
		select {
		case <-c.done: // the last holder of the turn has done it
		default:
			s.flush()
		}
		return c.err
	case <-c.done:
		return c.err
	case <-ctx.Done():
		return ctx.Err()
	case <-s.life.Done():
		return s.life.Err()
	}
}

// Sync puts on disk all that has been written. Provider records are acknowledged
// before that, so that one sync serves many.
func (s *Store) Sync(ctx context.Context) error {
	return s.write(ctx, true, func(*transaction) error { return nil })
}

func (s *Store) flush() {
	w := &s.writer
	w.mu.Lock()
	changes := w.queued
	w.queued = nil
	w.mu.Unlock()

	tx := w.tx.begin(s)
	durable := false
	for _, c := range changes {
		c.err = c.apply(tx)
		if c.durable && c.err == nil {
			durable = true
		}
	}
	err := tx.commit(durable)
	for _, c := range changes {
		if c.err == nil && err != nil {
			c.err = fmt.Errorf("writing to the datastore: %w", err)
		}
		close(c.done)
	}
}

func (tx *transaction) begin(s *Store) *transaction {
	// Clearing a map costs as much as it has ever held.
	if tx.store == nil || len(tx.entries) > 8 || len(tx.usage) > 8 {
		*tx = transaction{
			store: s, entries: map[datastore.Key][]byte{},
			usage: map[peer.ID]usage{}, addresses: map[peer.ID]address{},
		}
	}
	clear(tx.entries)
	clear(tx.usage)
	clear(tx.addresses)
	tx.total, tx.committed = usage{}, nil
	return tx
}

func (tx *transaction) get(path datastore.Key) ([]byte, error) {
	if entry, ok := tx.entries[path]; ok {
		return entry, nil
	}
	return tx.store.get(path)
}

// used returns what a peer will have once the transaction is committed.
func (tx *transaction) used(id peer.ID) usage {
	if a := tx.store.accounts[id]; a != nil {
		return a.plus(tx.usage[id])
	}
	return tx.usage[id]
}

// usedByOthers returns the same for all peers but ourselves.
func (tx *transaction) usedByOthers() usage {
	own := tx.used(tx.store.params.Self)
	return tx.store.total.plus(tx.total).plus(usage{-own.providers, -own.values, -own.valueUnits})
}

func (tx *transaction) book(id peer.ID, change usage) {
	tx.usage[id], tx.total = tx.usage[id].plus(change), tx.total.plus(change)
}

func (tx *transaction) commit(durable bool) error {
	s := tx.store
	tx.saveAddresses()
	if len(tx.entries) > 0 {
		if s.writer.unversioned {
			tx.entries[s.path(versionEntry)] = []byte(strconv.Itoa(formatVersion))
		}
		if err := tx.send(); err != nil {
			return err
		}
		s.writer.unversioned = false
		if !durable && !s.writer.unsynced && s.params.Unsynced != nil {
			s.params.Unsynced()
		}
		s.writer.unsynced = s.writer.unsynced || !durable
	}

	s.mu.Lock()
	for id, change := range tx.usage {
		s.book(id, change)
	}
	for id, address := range tx.addresses {
		if a := s.accounts[id]; a != nil {
			a.address = address
		}
	}
	for _, then := range tx.committed {
		then()
	}
	s.mu.Unlock()

	if err := s.life.Err(); err != nil || !durable {
		return err
	}
	err := s.params.Datastore.Sync(s.life, datastore.NewKey(s.root))
	s.writer.unsynced = s.writer.unsynced && err != nil
	return err
}

func (tx *transaction) send() error {
	s := tx.store
	if err := s.life.Err(); err != nil {
		return err
	}
	var batch datastore.Batch
	to := datastore.Write(s.params.Datastore)
	if len(tx.entries) > 1 {
		var err error
		batch, err = s.params.Datastore.Batch(s.life)
		if err != nil {
			return err
		}
		to = batch
	}
	for path, entry := range tx.entries {
		err := s.life.Err()
		if err == nil && entry == nil {
			err = to.Delete(s.life, path)
		} else if err == nil {
			err = to.Put(s.life, path, entry)
		}
		if err != nil {
			return err
		}
	}
	if batch == nil {
		return nil
	}
	if err := s.life.Err(); err != nil {
		return err
	}
	return batch.Commit(s.life)
}
