package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/gofrs/flock"
)

// unfinishedBackup stands in a backup's version file until all else is on disk.
const unfinishedBackup = "kadenza unfinished backup"

// Backup says what has been written.
type Backup struct {
	Path  string `json:"path"`
	Bytes int64  `json:"bytes"`
	// Entries counts those of the store, all of which have been read back.
	Entries int `json:"entries"`
	// LeftOut has the names in the data folder that are neither the node's nor files.
	LeftOut []string `json:"left_out,omitempty"`
}

// Still returns the store of a folder in which no node runs, and keeps any from starting until release is called.
func Still(data string) (c Checkpoint, release func(), err error) {
	if _, err := os.Stat(filepath.Join(data, versionFile)); err != nil {
		return c, nil, fmt.Errorf("%s is no data folder: %w", data, err)
	}
	lock := flock.New(filepath.Join(data, lockFile))
	if locked, err := lock.TryLock(); err != nil {
		return c, nil, fmt.Errorf("locking the data folder: %w", err)
	} else if !locked {
		return c, nil, fmt.Errorf("the node in %s cannot be steered, as while it starts or stops: try again, or stop it first", data)
	}
	c.Folder = storeFolder
	c.Files, err = filesIn(filepath.Join(data, storeFolder))
	if err != nil {
		return c, nil, errors.Join(err, lock.Unlock())
	}
	return c, func() { _ = lock.Unlock() }, nil
}

// WriteBackup makes target a data folder like data, with a checkpoint as its store. target must be new or
// empty, and is left so if that fails.
func WriteBackup(ctx context.Context, data string, c Checkpoint, target string) (b Backup, err error) {
	b.Path = target
	version, err := ReadSmallFile(filepath.Join(data, versionFile), 100)
	if err != nil {
		return b, err
	} else if text := strings.TrimSpace(string(version)); text != folderVersion {
		return b, fmt.Errorf("the version of %s is %q, and this release reads %q", data, text, folderVersion)
	}
	for _, own := range []string{storeFolder, checkpointFolder, ControlFolder} {
		if folder := filepath.Join(data, own); liesIn(target, folder) {
			return b, fmt.Errorf("%s lies in %s, where the node deletes what it does not know: name another folder", target, folder)
		}
	}
	undo, err := claim(target)
	if err != nil {
		return b, err
	}
	err = b.fill(ctx, data, c)
	if err == nil {
		b.Entries, err = readBack(ctx, filepath.Join(target, storeFolder))
	}
	if err == nil {
		err = b.finish()
	}
	if err != nil {
		return b, errors.Join(fmt.Errorf("no backup was made: %w", err), undo())
	}
	return b, nil
}

// liesIn reports whether path is folder or below it. Neither need exist.
func liesIn(path, folder string) bool {
	below, err := filepath.Rel(resolved(folder), resolved(path))
	return err == nil && filepath.IsLocal(below)
}

// resolved makes a path absolute, and follows the links of as much of it as exists.
func resolved(path string) string {
	path, _ = filepath.Abs(path) // without a working directory no backup is written either
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	} else if parent := filepath.Dir(path); parent != path {
		return filepath.Join(resolved(parent), filepath.Base(path))
	}
	return path
}

// claim marks an empty folder as an unfinished backup, so that no node starts in it and no second backup does.
func claim(target string) (undo func() error, _ error) {
	entries, err := os.ReadDir(target)
	isNew := errors.Is(err, os.ErrNotExist)
	foreign := func(e os.DirEntry) bool { return e.Name() != "lost+found" } // which an empty volume has
	switch {
	case isNew:
		err = os.MkdirAll(target, 0o700)
	case slices.ContainsFunc(entries, foreign):
		err = fmt.Errorf("%s is not empty: name a new folder, since a backup replaces nothing", target)
	}
	if err == nil {
		_, err = writeNew(filepath.Join(target, versionFile), strings.NewReader(unfinishedBackup+"\n"))
	}
	return func() error {
		if isNew {
			return os.RemoveAll(target)
		}
		written, err := os.ReadDir(target)
		for _, entry := range written {
			if foreign(entry) {
				err = errors.Join(err, os.RemoveAll(filepath.Join(target, entry.Name())))
			}
		}
		return err
	}, err
}

func (b *Backup) fill(ctx context.Context, data string, c Checkpoint) error {
	entries, err := os.ReadDir(data)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		from := filepath.Join(data, entry.Name())
		info, err := os.Stat(from) // a key may be a link
		switch {
		case slices.Contains([]string{versionFile, lockFile, httpFile, storeFolder, checkpointFolder, ControlFolder}, entry.Name()):
		case err != nil, !info.Mode().IsRegular():
			b.LeftOut = append(b.LeftOut, entry.Name())
		default:
			if err := b.copy(ctx, from, entry.Name()); err != nil {
				return err
			}
		}
	}
	if err := os.Mkdir(filepath.Join(b.Path, storeFolder), 0o700); err != nil {
		return err
	}
	for _, name := range c.Files {
		if err := b.copy(ctx, filepath.Join(data, c.Folder, name), filepath.Join(storeFolder, name)); err != nil {
			return err
		}
	}
	return nil
}

func (b *Backup) copy(ctx context.Context, from, name string) error {
	file, err := os.Open(from)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	written, err := writeNew(filepath.Join(b.Path, name), file)
	b.Bytes += written
	return cmp.Or(err, ctx.Err())
}

func writeNew(path string, content io.Reader) (int64, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return 0, err
	}
	written, err := io.Copy(file, content)
	return written, cmp.Or(err, file.Sync(), file.Close())
}

// readBack checks a store as a start would, and then the checksum of every entry.
func readBack(ctx context.Context, path string) (entries int, err error) {
	trouble := &trouble{path: path, logger: slog.New(slog.DiscardHandler)}
	if err := checkStore(path, trouble); err != nil {
		return 0, err
	}
	db, err := pebble.Open(path, trouble.readOnly())
	if err != nil {
		return 0, trouble.explain(err)
	}
	defer func() { err = cmp.Or(err, db.Close()) }()
	all, err := db.NewIter(nil)
	if err != nil {
		return 0, trouble.explain(err)
	}
	for all.First(); all.Valid() && ctx.Err() == nil; all.Next() {
		entries++
	}
	if err := all.Close(); err != nil {
		return 0, trouble.explain(err)
	}
	return entries, ctx.Err()
}

// finish gives the backup its version, once all else is on disk.
func (b *Backup) finish() error {
	draft := filepath.Join(b.Path, versionFile+".new")
	if _, err := writeNew(draft, strings.NewReader(folderVersion+"\n")); err != nil {
		return err
	}
	if err := cmp.Or(syncFolder(filepath.Join(b.Path, storeFolder)), syncFolder(b.Path)); err != nil {
		return err
	}
	if err := os.Rename(draft, filepath.Join(b.Path, versionFile)); err != nil {
		return err
	}
	return cmp.Or(syncFolder(b.Path), syncFolder(filepath.Join(b.Path, "..")))
}

func syncFolder(path string) error {
	folder, err := vfs.Default.OpenDir(path)
	if err != nil {
		return err
	}
	return cmp.Or(folder.Sync(), folder.Close())
}
