package record

import (
	"context"
	"fmt"
	"sync"
)

// maxGathered bounds the entries that wait in memory for a write to share.
const maxGathered = 512

// promise is how far a change has come when it is acknowledged.
type promise uint8

const (
	gathered promise = iota // it can be read, and is written with the next sync at the latest
	written                 // the datastore has it
	synced                  // it survives a crash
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
	// unversioned says that the present version is still to be written.
	unversioned bool
	// unsynced says that something has been written since the last sync.
	unsynced bool
	// gathers says that the driver syncs soon after a write, and failing that the last
	// write has failed.
	gathers, failing bool
}

// mayGather reports whether so many entries may wait in memory. The first write after a
// sync never does: it shows that the datastore works, and has the driver schedule the next sync.
func (w *writer) mayGather(entries int) bool {
	return w.gathers && w.unsynced && !w.failing && entries <= maxGathered
}

type change struct {
	// apply reads and writes through the transaction. If it returns an error,
	// it must have changed nothing.
	apply   func(*transaction) error
	promise promise
	err     error
	done    chan struct{}
}

// write applies a change and waits until it is stored. If ctx ends first, the
// change may still be stored with a later one.
func (s *Store) write(ctx context.Context, p promise, apply func(*transaction) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	w, c := &s.writer, &change{apply: apply, promise: p}
	select {
	case w.turn <- struct{}{}: // nobody else is writing, so there is nothing to wait for
		defer func() { <-w.turn }()
		s.flush(c)
		return c.err
	default:
	}
	c.done = make(chan struct{})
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
	return s.write(ctx, synced, func(*transaction) error { return nil })
}

// flush commits the changes that are queued, and those of its caller.
func (s *Store) flush(own ...*change) {
	w := &s.writer
	w.mu.Lock()
	changes := own
	if w.queued != nil {
		changes, w.queued = append(w.queued, own...), nil
	}
	w.mu.Unlock()

	tx := w.tx.begin(s)
	highest := gathered
	for _, c := range changes {
		c.err = c.apply(tx)
		if c.err == nil {
			highest = max(highest, c.promise)
		}
	}
	err := tx.commit(highest)
	if err != nil {
		s.replacement.Load().loseMarks()
	}
	for _, c := range changes {
		if c.err == nil && err != nil {
			c.err = fmt.Errorf("writing to the datastore: %w", err)
		}
		if c.done != nil {
			close(c.done)
		}
	}
}
