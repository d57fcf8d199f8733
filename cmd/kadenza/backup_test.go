package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
)

func TestBackupsOfABusyNodeAreWhole(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	n := s.serveKeys("n", 20_000)
	s.write("n/notes.txt", "mine")
	s.run(0, "put", content.String(), "--bootstrap", n.addr)
	publisher := s.serveKeys("publisher", 60_000, "--bootstrap", n.addr, "--mode", "client")
	for i := range 10 {
		name, before := fmt.Sprint("backup", i), n.status()
		s.run(0, "backup", "--data", "n", name)
		restored := s.serveOnly(name, listening(anyTCP, "--swarm", "lan", "--scope", "public")...) // so that it takes nothing from the others
		after := restored.status()
		require.Equal(t, n.id, restored.id)
		require.Equal(t, [2]int{20_000, 1}, [2]int{after.Kept, after.Values})
		require.GreaterOrEqual(t, after.ProviderRecords, before.ProviderRecords)
		require.Zero(t, after.Damaged)
		require.Equal(t, "mine", s.read(name+"/notes.txt"))
		require.Error(t, restored.stop(syscall.SIGKILL))
	}
	n.await("it has gone on serving", func(s api.Status) bool { return s.ProviderRecords >= 60_000 })
	require.True(t, publisher.status().Joined)
	left, err := os.ReadDir(filepath.Join(s.dir, "n", "checkpoints"))
	require.NoError(t, err)
	require.Empty(t, left)
}

func TestABackupReplacesNothingAndIsWholeOrNone(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.fails(1, "is no data folder", "backup", "--data", "n", "b")
	require.NoError(t, s.serveKeys("n", 20_000).stop(syscall.SIGTERM))
	require.NoError(t, s.serve("n").stop(syscall.SIGTERM)) // which moves the log into tables

	require.NoError(t, os.Symlink("n", filepath.Join(s.dir, "link")))
	for _, target := range []string{"n/checkpoints/mine", "link/store/x", "n/control"} {
		s.fails(1, "where the node deletes", "backup", "--data", "n", target)
	}
	s.run(0, "backup", "--data", "n", "n/inside")
	s.fails(0, "Left out, as no part of a data folder: inside", "backup", "--data", "n", "b")
	s.fails(1, "b is not empty", "backup", "--data", "n", "b")
	s.fails(1, "n is not empty", "backup", "--data", "n", "n")
	require.Equal(t, 20_000, s.serve("b").status().Kept)
	info, err := os.Stat(filepath.Join(s.dir, "b", "identity.key"))
	require.NoError(t, err)
	require.EqualValues(t, 0o600, info.Mode())

	s.write("n/inside/version", "kadenza unfinished backup\n")
	s.refusesToServe("n/inside", "a backup that was never finished")
	s.flip(s.only("n/store/*.sst"), 0.5)
	s.fails(1, "is damaged", "backup", "--data", "n", "damaged")
	require.NoDirExists(t, filepath.Join(s.dir, "damaged"))

	s.smallDisk("small")
	s.write("b/large", strings.Repeat("x", 80<<20))
	s.fails(1, "no space left", "backup", "--data", "b", "small")
	left, err := os.ReadDir(filepath.Join(s.dir, "small"))
	require.NoError(t, err)
	require.Empty(t, left)
}
