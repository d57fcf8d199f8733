package node

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"

	"github.com/gofrs/flock"
)

// The files of a data folder. docs/formats.md describes them.
const (
	IdentityFile  = "identity.key"
	SwarmKeyFile  = "swarm.key"
	ControlFolder = "control"
	versionFile   = "version"
	lockFile      = "lock"
	httpFile      = "http"
	storeFolder   = "store"

	folderVersion = "kadenza data 1"
)

// Folder is a node's data folder, locked for this process.
type Folder struct {
	Path  string
	Store *Store
	lock  *flock.Flock
	// closing keeps the store open while a checkpoint is being made.
	closing sync.RWMutex
	closed  bool
}

// OpenFolder makes the folder if need be. The lock dies with the process.
func OpenFolder(path string, logger *slog.Logger) (*Folder, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("the data folder: %w", err)
	}
	f := &Folder{Path: path, lock: flock.New(filepath.Join(path, lockFile))}
	if locked, err := f.lock.TryLock(); err != nil {
		return nil, fmt.Errorf("locking the data folder: %w", err)
	} else if !locked {
		return nil, fmt.Errorf("the data folder %s is in use by another kadenza process: stop that one, or choose another --data", path)
	}
	f.warnOfMissing(logger)
	err := f.checkVersion()
	if errors.Is(err, syscall.ENOSPC) {
		err = diskFull(path)
	}
	if err == nil {
		_ = os.RemoveAll(filepath.Join(path, checkpointFolder)) // a crash during a backup leaves one
		f.Store, err = openStore(filepath.Join(path, storeFolder), logger)
	}
	if err != nil {
		return nil, errors.Join(err, f.lock.Unlock())
	}
	return f, nil
}

// warnOfMissing names what has gone from a folder that has been used. Removing either
// is a remedy for damage, so the node starts all the same.
func (f *Folder) warnOfMissing(logger *slog.Logger) {
	missing := func(name string) bool {
		_, err := os.Stat(filepath.Join(f.Path, name))
		return errors.Is(err, os.ErrNotExist)
	}
	if missing(versionFile) {
		return
	}
	if missing(IdentityFile) {
		logger.Warn("the data folder has no " + IdentityFile + ", so the node gets a new identity")
	}
	if missing(storeFolder) {
		logger.Warn("the data folder has no store, so the node starts without records and kept keys")
	}
}

func (f *Folder) checkVersion() error {
	path := filepath.Join(f.Path, versionFile)
	stored, err := ReadSmallFile(path, 100)
	version := strings.TrimSpace(string(stored))
	emptied := err == nil && version == "" // by a crash
	switch {
	case errors.Is(err, os.ErrNotExist) || emptied:
		return os.WriteFile(path, []byte(folderVersion+"\n"), 0o600)
	case version == unfinishedBackup:
		return fmt.Errorf("%s is a backup that was never finished: use another", f.Path)
	case err == nil && !regexp.MustCompile(`^kadenza data \d+$`).MatchString(version):
		return fmt.Errorf("%s says %q, which is no version: if it is damaged, restore it from a backup, or delete it if this release wrote the folder", path, version)
	case err == nil && version != folderVersion:
		return fmt.Errorf("%s says %q and this release reads %q: use a later release, or another --data", path, version, folderVersion)
	default:
		return err
	}
}

// SetHTTP records where the node's HTTP port is, for [HTTPOf].
func (f *Folder) SetHTTP(address string) error {
	return os.WriteFile(filepath.Join(f.Path, httpFile), []byte(address), 0o600)
}

// HTTPOf returns the HTTP address of the node that last ran in a folder, or "".
func HTTPOf(path string) string {
	address, _ := ReadSmallFile(filepath.Join(path, httpFile), 1000)
	return string(address)
}

// Close closes the store and unlocks the folder.
func (f *Folder) Close() error {
	f.closing.Lock()
	defer f.closing.Unlock()
	f.closed = true
	_ = os.Remove(filepath.Join(f.Path, httpFile)) // there may be none
	return errors.Join(f.Store.Close(), f.lock.Unlock())
}
