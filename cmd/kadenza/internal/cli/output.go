package cli

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/gofrs/flock"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/report"
	"github.com/kadenza-dht/kadenza/sim"
)

// holdsOurs reports whether there is a file to lose at path, and fails if that is
// not of the kind that starts with prefix.
func holdsOurs(path, kind, prefix string) (bool, error) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() == 0 {
		return false, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return false, err
	}
	defer func() { _ = file.Close() }()
	if start, _ := io.ReadAll(io.LimitReader(file, int64(len(prefix)))); !strings.HasPrefix(prefix, strings.ToLower(string(start))) {
		return false, usagef("%s exists and is not %s: choose another file", path, kind)
	}
	return true, nil
}

// journalFile is a journal that is locked while it is being written.
type journalFile struct {
	*os.File
	lock *flock.Flock
}

func (j journalFile) Close() error { return errors.Join(j.File.Close(), j.lock.Close()) }

// createJournal keeps the last journal as FILE.old, since the run that crashed is
// the one worth replaying. It leaves alone one that is being written.
func createJournal(path string) (io.WriteCloser, error) {
	if isPipe(path) {
		return os.OpenFile(path, os.O_WRONLY, 0)
	}
	exists, err := holdsOurs(path, "a journal", "kadenza journal ")
	if err != nil {
		return nil, err
	}
	lock, err := lockJournal(path)
	if err == nil && exists {
		last := lock
		defer func() { _ = last.Close() }()
		if err := os.Rename(path, path+".old"); err != nil {
			return nil, err
		}
		lock, err = lockJournal(path)
	}
	if err != nil {
		return nil, err
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return journalFile{file, lock}, nil
}

// lockJournal makes the file if need be.
func lockJournal(path string) (*flock.Flock, error) {
	lock := flock.New(path)
	locked, err := lock.TryLock()
	if err == nil && !locked {
		err = fmt.Errorf("another kadenza process is writing the journal %s: choose another file", path)
	}
	return lock, err
}

func checkReport(path string) error {
	return checkOutput(path, "--report", "a report", "<!doctype html")
}

// checkOutput fails before a long run rather than after it. It changes nothing.
func checkOutput(path, flag, kind, prefix string) error {
	if _, err := holdsOurs(path, kind, prefix); err != nil || path == "" || isPipe(path) {
		return err
	}
	_, statErr := os.Stat(path)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return usagef("%s: %w", flag, err)
	}
	err = file.Close()
	if errors.Is(statErr, os.ErrNotExist) {
		err = os.Remove(path)
	}
	return err
}

func (a *app) writeReport(path string, page func() report.Page) error {
	if path == "" {
		return nil
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	if err := errors.Join(page().Write(file), file.Close()); err != nil {
		return err
	}
	a.notef("The report is in %s.", path)
	return nil
}

func (a *app) printOperations(operations map[string]sim.Stats) {
	if len(operations) == 0 {
		return
	}
	a.printf("\n%-15s %7s %7s %9s %9s %5s %9s", "operation", "count", "failed", "p50 ms", "p95 ms", "hops", "requests")
	for _, kind := range slices.Sorted(maps.Keys(operations)) {
		o := operations[kind]
		a.printf("%-15s %7d %7d %9.0f %9.0f %5.0f %9.1f", kind, o.Count, o.Failed, o.Latency.P50, o.Latency.P95, o.Hops.P50, o.Requests.Mean)
	}
	a.printf("")
}

// printTable aligns the first column to the left, and the others to the right.
func (a *app) printTable(rows [][]string) {
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		row[0] = input.Printable(row[0], false)
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	for _, row := range rows {
		line := fmt.Sprintf("%-*s", widths[0], row[0])
		for i := 1; i < len(row); i++ {
			line += fmt.Sprintf("  %*s", widths[i], row[i])
		}
		a.printf("%s", line)
	}
}
