package kubo

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	record "github.com/libp2p/go-libp2p-record"
	recordpb "github.com/libp2p/go-libp2p-record/pb"
	"google.golang.org/protobuf/proto"
)

const (
	// root is the prefix of all that Kadenza keeps in the repository's datastore.
	root = "/kadenza"
	// collectInterval is the time between two collections of Kubo's values.
	collectInterval = time.Hour
	// deletesPerBatch bounds the memory of a removal.
	deletesPerBatch = 4096
)

// withoutCursor hides how far republishing had come, for Provide.DHT.ResumeEnabled=false.
// docs/formats.md names the entry.
type withoutCursor struct{ datastore.Batching }

func (s withoutCursor) Get(ctx context.Context, key datastore.Key) ([]byte, error) {
	if strings.HasSuffix(key.String(), "/cursor") {
		return nil, datastore.ErrNotFound
	}
	return s.Batching.Get(ctx, key)
}

// collectValues drops the values under /dht when they are as old as go-libp2p-kad-dht lets them get.
// They are those that Kubo has held for others, and the copies of its own names.
func collectValues(ctx context.Context, values datastore.Datastore, validator record.Validator) {
	store := records.NewValueStore(values, validator, amino.DefaultMaxRecordAge)
	for ; ctx.Err() == nil; sleep(ctx, collectInterval) {
		for _, namespace := range []string{"/ipns", "/pk"} {
			report(ctx, "old values were not collected", each(ctx, values, query.Query{Prefix: namespace}, func(entry query.Entry) (err error) {
				if value := new(recordpb.Record); proto.Unmarshal(entry.Value, value) == nil {
					_, err = store.Get(ctx, string(value.GetKey())) // which drops one that is too old
				}
				return err
			}))
		}
	}
}

// each visits the entries of a query, until the first error.
func each(ctx context.Context, store datastore.Read, q query.Query, visit func(query.Entry) error) (err error) {
	results, err := store.Query(ctx, q)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, results.Close()) }()
	for {
		result, ok := results.NextSync()
		if err := errors.Join(result.Error, ctx.Err()); err != nil || !ok {
			return err
		}
		if err := visit(result.Entry); err != nil {
			return err
		}
	}
}

// removeAll deletes the entries under a prefix, and counts them.
func removeAll(ctx context.Context, store datastore.Batching, prefix string) (removed int, err error) {
	for {
		batch, err := store.Batch(ctx)
		if err != nil {
			return removed, err
		}
		found := 0
		err = each(ctx, store, query.Query{Prefix: prefix, KeysOnly: true, Limit: deletesPerBatch}, func(entry query.Entry) error {
			found++
			return batch.Delete(ctx, datastore.RawKey(entry.Key))
		})
		if err == nil {
			err = batch.Commit(ctx)
		}
		if err != nil {
			return removed, err
		}
		removed += found
		if found < deletesPerBatch {
			return removed, store.Sync(ctx, datastore.RawKey(prefix))
		}
	}
}
