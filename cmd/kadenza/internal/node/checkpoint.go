package node

import (
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
)

// checkpointFolder, in a data folder, has the checkpoints that backups are copying.
const checkpointFolder = "checkpoints"

// Checkpoint is a store that does not change.
type Checkpoint struct {
	// Folder is relative to the data folder.
	Folder string
	Files  []string
}

// Checkpoint keeps the store's present state beside it until release is called. Most of that is hard links.
func (f *Folder) Checkpoint() (c Checkpoint, release func(), _ error) {
	f.closing.RLock()
	defer f.closing.RUnlock()
	if f.closed {
		return c, nil, errors.New("the node is stopping")
	}
	if err := f.Store.checkRoom(); err != nil {
		return c, nil, err
	}
	c.Folder = filepath.Join(checkpointFolder, rand.Text())
	path := filepath.Join(f.Path, c.Folder)
	release = func() { _ = os.RemoveAll(path) } // or else the next start does
	err := f.Store.checkpoint(path)
	if err == nil {
		c.Files, err = filesIn(path)
	}
	if err != nil {
		release()
	}
	return c, release, err
}

func (s *Store) checkpoint(path string) error {
	// The count of syncs comes first, so that the store has at least those.
	s.syncs.mu.Lock()
	synced, err := os.ReadFile(filepath.Join(s.path, syncFile))
	s.syncs.mu.Unlock()
	if err == nil {
		err = os.MkdirAll(filepath.Dir(path), 0o700)
	}
	if err == nil {
		err = s.DB.Checkpoint(path, pebble.WithFlushedWAL())
	}
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(path, syncFile), synced, 0o600)
}

func filesIn(path string) (names []string, _ error) {
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		if !entry.IsDir() {
			names = append(names, entry.Name())
		}
	}
	return names, err
}
