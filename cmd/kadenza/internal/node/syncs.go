package node

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

// Pebble takes a damaged record in its log for the end of the log, and drops all that
// follows. So each sync is counted twice: in the store, and afterwards in a file beside
// it. If the store holds a lower count than the file, it has lost writes.
const (
	syncFile = "SYNCED"
	syncKey  = "/kadenza-folder/synced"
	// syncLine has the version, the count and its CRC-32.
	syncLine = "kadenza synced 1 %016x %08x\n"
)

type syncCounter struct {
	mu    sync.Mutex
	file  *os.File
	count uint64
}

func openSyncCounter(path string, db *pebble.DB) (*syncCounter, error) {
	count, err := syncsHeld(db)
	if err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(path, syncFile), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	// The first sync takes the file's room on the disk, and covers what a crash left.
	c := &syncCounter{file: file, count: count}
	if err := c.sync(db); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return c, nil
}

// sync puts all earlier writes on disk. The file itself needs no sync: if a power cut
// leaves it behind, it only proves less.
func (c *syncCounter) sync(db *pebble.DB) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.count++
	count := binary.BigEndian.AppendUint64(nil, c.count)
	if err := db.Set([]byte(syncKey), count, pebble.Sync); err != nil {
		return err
	}
	_, err := c.file.WriteAt(fmt.Appendf(nil, syncLine, c.count, crc32.ChecksumIEEE(count)), 0)
	return err
}

// syncsHeld returns the count in the store.
func syncsHeld(db *pebble.DB) (uint64, error) {
	count, closer, err := db.Get([]byte(syncKey))
	if errors.Is(err, pebble.ErrNotFound) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	defer func() { _ = closer.Close() }()
	if len(count) != 8 {
		return 0, nil
	}
	return binary.BigEndian.Uint64(count), nil
}

// syncsMade returns the count in the file. One that is missing or damaged proves nothing.
func syncsMade(path string) uint64 {
	line, _ := ReadSmallFile(filepath.Join(path, syncFile), 100)
	var count uint64
	var sum uint32
	_, err := fmt.Sscanf(string(line), syncLine, &count, &sum)
	if err != nil || sum != crc32.ChecksumIEEE(binary.BigEndian.AppendUint64(nil, count)) {
		return 0
	}
	return count
}
