package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
)

// writeKeys writes a list of n CIDs.
func (s *shell) writeKeys(name string, n int) {
	var list strings.Builder
	for i := range n {
		fmt.Fprintln(&list, testnet.Content(fmt.Sprint(name, i)))
	}
	s.write(name, list.String())
}

func (s *shell) serveKeys(data string, n int, args ...string) *server {
	s.writeKeys("keys.txt", n)
	node := s.serve(data, append(args, "--provide", "keys.txt")...)
	node.await("the keys are taken", func(api.Status) bool { return strings.Contains(node.log(), "msg=providing") })
	return node
}

// refusesToServe demands one line that has all of the words.
func (s *shell) refusesToServe(data string, words ...string) {
	s.t.Helper()
	_, stderr := s.run(1, append([]string{"serve", "--data", data}, onLoopback...)...)
	require.Equal(s.t, 1, strings.Count(stderr, "\n"), stderr)
	for _, word := range words {
		require.Contains(s.t, stderr, word)
	}
}

// only returns the largest file that matches a pattern.
func (s *shell) only(pattern string) (path string) {
	paths, err := filepath.Glob(filepath.Join(s.dir, pattern))
	require.NoError(s.t, err)
	require.NotEmpty(s.t, paths, pattern)
	largest := int64(-1)
	for _, candidate := range paths {
		if info, err := os.Stat(candidate); err == nil && info.Size() > largest {
			path, largest = candidate, info.Size()
		}
	}
	return path
}

// flip changes one bit of a file, at a share of its length. Doing it again undoes it.
func (s *shell) flip(path string, share float64) {
	data, err := os.ReadFile(path)
	require.NoError(s.t, err)
	data[int(share*float64(len(data)))] ^= 0x10
	require.NoError(s.t, os.WriteFile(path, data, 0o600))
}

func TestAQuietServerThatIsKilledKeepsTheProviderRecordsThatItTook(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	quiet := s.serve("quiet")
	s.serveKeys("publisher", 100, "--bootstrap", quiet.addr, "--mode", "client")
	// A client enters no table, so nothing else makes the server sync.
	quiet.await("the records are in its log", func(api.Status) bool {
		log, err := os.ReadFile(s.only("quiet/store/*.log"))
		return err == nil && bytes.Count(log, []byte("/p/")) >= 100
	})
	require.Error(t, quiet.stop(syscall.SIGKILL))
	require.Equal(t, 100, s.serve("quiet").status().ProviderRecords)
}

func TestDamageGetsItsCauseAndItsRemedyAndLosesNothingMore(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	killed := s.serveKeys("d", 500)
	require.Error(t, killed.stop(syscall.SIGKILL))

	log := s.only("d/store/*.log")
	s.flip(log, 0.5)
	s.refusesToServe("d", "has lost writes", "backup", "SYNCED")
	s.flip(log, 0.5)

	for _, name := range []string{"marker.manifest", "marker.format-version"} {
		marker := s.only("d/store/" + name + ".*")
		require.NoError(t, os.Remove(marker))
		s.refusesToServe("d", "has lost its "+name+" file", filepath.Base(marker))
		s.write("d/store/"+filepath.Base(marker), "")
	}

	for _, share := range []float64{0, 0.25, 0.9} { // its header, its private and its public half
		s.flip(s.only("d/identity.key"), share)
		s.refusesToServe("d", "identity.key", "damaged", "backup")
		s.flip(s.only("d/identity.key"), share)
	}

	whole := s.serve("d")
	require.Equal(t, 500, whole.status().Kept)
	require.NoError(t, whole.stop(syscall.SIGTERM))
	table := s.only("d/store/*.sst")
	s.flip(table, 0.5)
	s.refusesToServe("d", filepath.Base(table)+" is corrupt", "backup")
	require.NoError(t, os.Remove(table))
	s.refusesToServe("d", "is damaged", "backup")

	require.NoError(t, errors.Join(os.RemoveAll(filepath.Join(s.dir, "d", "store")), os.Remove(s.only("d/identity.key"))))
	afresh := s.serve("d")
	require.NoError(t, afresh.stop(syscall.SIGTERM))
	require.Contains(t, afresh.log(), "gets a new identity")
	require.Contains(t, afresh.log(), "starts without records")
}

func TestNoDamagedOrMissingFileLosesKeysInSilence(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	require.NoError(t, s.serveKeys("d", 300).stop(syscall.SIGTERM))
	require.Error(t, s.serveKeys("d", 600).stop(syscall.SIGKILL))                 // half are in a table, and half in the log
	require.NoError(t, os.Remove(filepath.Join(s.dir, "d", "control", "socket"))) // os.CopyFS cannot copy one

	files, err := os.ReadDir(filepath.Join(s.dir, "d", "store"))
	require.NoError(t, err)
	for i, file := range files {
		for j, share := range []float64{-1, 0.1, 0.5, 0.95} {
			data := fmt.Sprint("copy", i, j)
			require.NoError(t, os.CopyFS(filepath.Join(s.dir, data), os.DirFS(filepath.Join(s.dir, "d"))))
			path := filepath.Join(s.dir, data, "store", file.Name())
			if info, _ := file.Info(); share < 0 {
				require.NoError(t, os.Remove(path))
			} else if info.Size() > 0 {
				s.flip(path, share)
			} else {
				continue
			}
			s.keepsAllOrSaysWhyNot(data, 600, fmt.Sprint(file.Name(), " at ", share))
		}
	}
}

func (s *shell) keepsAllOrSaysWhyNot(data string, keys int, what string) {
	var log bytes.Buffer
	cmd := s.command(append([]string{"serve", "--data", data}, onLoopback...)...)
	cmd.Stderr = &log
	stdout, err := cmd.StdoutPipe()
	require.NoError(s.t, err)
	require.NoError(s.t, cmd.Start())
	if _, err := bufio.NewReader(stdout).ReadString('\n'); err == nil {
		defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
		node := &server{shell: s, url: "http://" + s.read(data+"/http")}
		require.Equal(s.t, keys, node.status().Kept, what)
		return
	}
	require.Error(s.t, cmd.Wait(), what)
	require.Equal(s.t, 1, strings.Count(log.String(), "\n"), "%s: %s", what, &log)
	require.Contains(s.t, log.String(), "backup", what)
}

// smallDisk mounts a file system of 32 MiB at a folder of the shell's.
func (s *shell) smallDisk(name string) {
	path := filepath.Join(s.dir, name)
	require.NoError(s.t, os.Mkdir(path, 0o700))
	if out, err := exec.Command("mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", path).CombinedOutput(); err != nil {
		s.t.Skipf("mounting a small disk needs root on Linux: %v: %s", err, out)
	}
	s.t.Cleanup(func() { require.NoError(s.t, exec.Command("umount", "--lazy", path).Run()) })
}

func TestAFullDiskRefusesWritesOrEndsWithOneLineAndLosesNothing(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.smallDisk("disk")
	node, filler := s.serveKeys("disk/d", 500), filepath.Join(s.dir, "disk", "filler")
	s.run(0, "put", content.String(), "--bootstrap", node.addr)
	require.ErrorIs(t, os.WriteFile(filler, make([]byte, 32<<20), 0o600), syscall.ENOSPC)

	s.fails(1, "refused", "put", testnet.Content("later").String(), "--bootstrap", node.addr)
	require.Contains(t, node.status().Warning, "is full or nearly so")
	require.Error(t, node.stop(syscall.SIGTERM))
	require.Contains(t, node.log(), "is full")
	require.Equal(t, 1, strings.Count(node.log(), "msg=stopping"))
	require.Less(t, strings.Count(node.log(), "\n"), 6+1, node.log())
	s.refusesToServe("disk/d", "is full", "free some space")

	require.NoError(t, os.Remove(filler))
	status := s.serve("disk/d").status()
	require.Equal(t, []int{500, 1}, []int{status.Kept, status.Values})
}
