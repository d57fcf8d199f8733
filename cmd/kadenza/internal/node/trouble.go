package node

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// trouble turns Pebble's failures into one line with the cause and the remedy. Left to
// itself, Pebble panics when its log cannot be written and retries anything else for ever.
type trouble struct {
	path   string
	logger *slog.Logger
	once   sync.Once
}

func (t *trouble) options() *pebble.Options {
	return &pebble.Options{
		FormatMajorVersion: pebbleFormat, Logger: t, FS: watchedFS{vfs.Default, t},
		EventListener: &pebble.EventListener{
			BackgroundError: func(err error) { t.exit(t.explain(err)) },
			DataCorruption: func(info pebble.DataCorruptionInfo) {
				t.exit(t.damaged(filepath.Base(info.Path) + " is corrupt"))
			},
		},
	}
}

// readOnly is for checking a store. Damage is then an error, and does not end the process.
func (t *trouble) readOnly() *pebble.Options {
	options := t.options()
	options.ReadOnly, options.EventListener.DataCorruption, options.EventListener.BackgroundError = true, func(pebble.DataCorruptionInfo) {}, func(error) {}
	return options
}

func (t *trouble) explain(err error) error {
	var ofSystem syscall.Errno
	switch {
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return fmt.Errorf("%w; what was stored is kept", diskFull(t.path))
	case errors.As(err, &ofSystem) && !errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("the store %s cannot be used (%s): mend that and start again", t.path, firstLine(err.Error()))
	default:
		return t.damaged(err.Error())
	}
}

func diskFull(path string) error {
	return fmt.Errorf("the disk that holds %s is full: free some space and start again", path)
}

func (t *trouble) damaged(cause string) error {
	return fmt.Errorf("the store %s is damaged (%s): restore it from a backup, or move it away to start with an empty one and pass your --provide lists again",
		t.path, firstLine(cause))
}

func firstLine(text string) string {
	line, _, _ := strings.Cut(text, "\n")
	return line
}

// exit ends the process, as a crash would. Whoever comes second waits for that.
func (t *trouble) exit(err error) {
	t.once.Do(func() {
		t.logger.Error(err.Error())
		os.Exit(1)
	})
}

// Infof, Errorf and Fatalf implement [pebble.Logger].
func (t *trouble) Infof(format string, args ...any) { t.logger.Debug(fmt.Sprintf(format, args...)) }

func (t *trouble) Errorf(format string, args ...any) {
	t.logger.Error(firstLine(fmt.Sprintf(format, args...)))
}

func (t *trouble) Fatalf(format string, args ...any) {
	for _, arg := range args {
		if err, ok := arg.(error); ok {
			t.exit(t.explain(err))
		}
	}
	t.exit(t.damaged(fmt.Sprintf(format, args...)))
}

// written ends the process if a write has failed, before Pebble hears of it.
func (t *trouble) written(err error) error {
	if err != nil {
		t.exit(t.explain(err))
	}
	return err
}

// watchedFS passes the outcome of every write to trouble.
type watchedFS struct {
	vfs.FS
	trouble *trouble
}

func (w watchedFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := w.FS.Create(name, category)
	return watchedFile{file, w.trouble}, w.trouble.written(err)
}

func (w watchedFS) ReuseForWrite(old, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := w.FS.ReuseForWrite(old, name, category)
	return watchedFile{file, w.trouble}, w.trouble.written(err)
}

func (w watchedFS) Unwrap() vfs.FS { return w.FS }

type watchedFile struct {
	vfs.File
	trouble *trouble
}

func (f watchedFile) Write(data []byte) (int, error) {
	n, err := f.File.Write(data)
	return n, f.trouble.written(err)
}

func (f watchedFile) Sync() error     { return f.trouble.written(f.File.Sync()) }
func (f watchedFile) SyncData() error { return f.trouble.written(f.File.SyncData()) }
