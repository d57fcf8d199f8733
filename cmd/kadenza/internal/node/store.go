package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/ipfs/go-datastore"
	pebbleds "github.com/ipfs/go-ds-pebble"
)

// maxReserve is the free space, in bytes, below which writes are refused. Pebble needs
// room for what it has taken already, and cannot go on after a failed write.
const maxReserve = 32 << 20

// pebbleFormat is the store's format, which Pebble keeps in the name of a file.
const (
	pebbleFormat = pebble.FormatMinSupported
	formatMarker = "marker.format-version."
)

// Store is the Pebble datastore of a data folder. It refuses writes while the disk is
// nearly full, and does not open if writes that were on disk have gone.
type Store struct {
	*pebbleds.Datastore
	path  string
	syncs *syncCounter
}

func openStore(path string, logger *slog.Logger) (*Store, error) {
	trouble := &trouble{path: path, logger: logger}
	if err := checkStore(path, trouble); err != nil {
		return nil, err
	}
	inner, err := pebbleds.NewDatastore(path, pebbleds.WithPebbleOpts(trouble.options()))
	if err != nil {
		return nil, trouble.explain(err)
	}
	syncs, err := openSyncCounter(path, inner.DB)
	if err != nil {
		return nil, errors.Join(trouble.explain(err), inner.Close())
	}
	return &Store{inner, path, syncs}, nil
}

// checkStore looks for the damage that Pebble would pass over in silence. It changes
// nothing, because opening the store for writing would make the loss final.
func checkStore(path string, trouble *trouble) (err error) {
	files, err := os.ReadDir(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var hasData, hasMarker, hasFormat bool
	var manifest string
	for _, file := range files {
		switch name := file.Name(); {
		case strings.HasSuffix(name, ".log"), strings.HasSuffix(name, ".sst"), name == syncFile:
			hasData = true
		case strings.HasPrefix(name, "marker.manifest."):
			hasMarker = true
		case strings.HasPrefix(name, formatMarker):
			hasFormat = true
		case strings.HasPrefix(name, "MANIFEST-"):
			manifest = name
		}
	}
	switch {
	case hasMarker && hasData && !hasFormat:
		return fmt.Errorf("the store %s has lost its marker.format-version file: restore that from a backup, or make an empty file %s",
			path, filepath.Join(path, fmt.Sprintf("%s000001.%s", formatMarker, pebbleFormat)))
	case hasMarker:
	case !hasData:
		return nil // a first start that did not get far
	case manifest != "":
		return fmt.Errorf("the store %s has lost its marker.manifest file, and would open empty: restore that from a backup, or make an empty file %s",
			path, filepath.Join(path, "marker.manifest.000001."+manifest))
	default:
		return trouble.damaged("its MANIFEST and marker.manifest files are missing")
	}

	defer func() {
		if cause := recover(); cause != nil { // Pebble trusts some of what it reads
			err = trouble.damaged(fmt.Sprint(cause))
		}
	}()
	db, err := pebble.Open(path, trouble.readOnly())
	if err != nil {
		return trouble.explain(err)
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	held, err := syncsHeld(db)
	if err != nil {
		return trouble.explain(err)
	}
	if made := syncsMade(path); held < made {
		return fmt.Errorf("the store %s has lost writes that were on disk, because its log or manifest is damaged (%d of %d syncs are left): "+
			"restore the folder from a backup, or delete %s to go on with what is left and pass your --provide lists again",
			path, held, made, filepath.Join(path, syncFile))
	}
	return nil
}

// Put implements [datastore.Write].
func (s *Store) Put(ctx context.Context, key datastore.Key, value []byte) error {
	if err := s.checkRoom(); err != nil {
		return err
	}
	return s.Datastore.Put(ctx, key, value)
}

// Batch implements [datastore.Batching].
func (s *Store) Batch(ctx context.Context) (datastore.Batch, error) {
	if err := s.checkRoom(); err != nil {
		return nil, err
	}
	return s.Datastore.Batch(ctx)
}

func (s *Store) checkRoom() error {
	usage, err := vfs.Default.GetDiskUsage(s.path)
	if err == nil && usage.AvailBytes < min(maxReserve, usage.TotalBytes/8) {
		return fmt.Errorf("the disk that holds %s is full or nearly so (%d KiB are free): writes are refused until there is room", s.path, usage.AvailBytes>>10)
	}
	return nil
}

// Sync implements [datastore.Datastore].
func (s *Store) Sync(context.Context, datastore.Key) error { return s.syncs.sync(s.DB) }

// Close implements [datastore.Datastore].
func (s *Store) Close() error { return errors.Join(s.Datastore.Close(), s.syncs.file.Close()) }
