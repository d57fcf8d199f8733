package record

import (
	"context"
	"errors"
	"time"

	"github.com/ipfs/go-datastore"

	"github.com/kadenza-dht/kadenza/kadt"
)

// collectBatch bounds the entries that one transaction of Collect rewrites.
const collectBatch = 512

// CollectInterval is how often a driver should call [Store.Collect].
func (s *Store) CollectInterval() time.Duration { return s.params.Config.CollectInterval() }

// Collect deletes what has expired, which frees its quota. Reads leave out
// expired records whether or not it has run.
func (s *Store) Collect(ctx context.Context, now kadt.Time) error {
	s.mu.Lock()
	s.departures.forget(now)
	s.mu.Unlock()
	values, providers := s.Counts()
	var err error
	if values > 0 {
		err = s.collect(ctx, now, valueFolder, s.pruneValue)
	}
	if providers > 0 {
		err = errors.Join(err, s.collect(ctx, now, providersFolder, s.pruneProviders), s.collect(ctx, now, overflowFolder, s.pruneOverflow))
	}
	return err
}

// pruner returns what is left of an entry after expiry. With a transaction it books the
// difference.
type pruner func(tx *transaction, now kadt.Time, path datastore.Key, entry []byte) ([]byte, error)

func (s *Store) collect(ctx context.Context, now kadt.Time, folder string, prune pruner) error {
	var due []datastore.Key
	err := s.scan(folder, func(path datastore.Key, entry []byte) error {
		left, err := prune(nil, now, path, entry)
		if err != nil || len(left) == len(entry) {
			return err
		}
		due = append(due, path)
		if len(due) < collectBatch {
			return nil
		}
		batch := due
		due = nil
		return s.rewrite(ctx, now, batch, prune)
	})
	if err != nil || len(due) == 0 {
		return err
	}
	return s.rewrite(ctx, now, due, prune)
}

// rewrite reads the entries again, since they may have been renewed meanwhile.
func (s *Store) rewrite(ctx context.Context, now kadt.Time, paths []datastore.Key, prune pruner) error {
	return s.write(ctx, written, func(tx *transaction) error {
		for _, path := range paths {
			// One that cannot be read now is left for the next collection.
			if entry, _ := tx.get(path); entry != nil {
				if left, err := prune(tx, now, path, entry); err == nil {
					tx.entries[path] = left
				}
			}
		}
		return nil
	})
}
