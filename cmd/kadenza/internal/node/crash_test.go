package node_test

import (
	"bufio"
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/sim"
)

const folderVariable = "KADENZA_CRASH_FOLDER"

var quiet = slog.New(slog.DiscardHandler)

func start(t *testing.T, options ...coord.Option) (*coord.Coordinator, peer.AddrInfo) {
	h := testnet.TCP(t).Host()
	dht, err := coord.New(netadapter.New(h, kadt.Private("/test/kad/1.0.0")), append(options, coord.WithValidator("v", kadtest.Versions{}), coord.WithLogger(quiet))...)
	require.NoError(t, err)
	t.Cleanup(func() { _ = dht.Close() })
	return dht, testnet.Info(h)
}

func open(t *testing.T, path string) coord.Option {
	folder, err := node.OpenFolder(path, quiet)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, folder.Close()) })
	return coord.WithDatastore(folder.Store)
}

// writeForever is the process that gets killed. It prints a line for each key that
// was accepted and each value that was acknowledged to another node.
func writeForever(t *testing.T, path string) {
	server, info := start(t, open(t, path))
	client, _ := start(t, coord.WithMode(coord.ModeClient), coord.WithBootstrapPeers(info))
	go func() {
		for i := 0; server.StartProviding(context.Background(), []byte(sim.Key(i))) == nil; i++ {
			fmt.Println("key", i)
		}
	}()
	for i := 0; ; i++ {
		require.NoError(t, client.PutValue(t.Context(), fmt.Sprint("/v/", i), []byte("v1")))
		fmt.Println("value", i)
	}
}

func TestSIGKILLDuringWritesLosesNothingThatWasAcknowledged(t *testing.T) {
	if path := os.Getenv(folderVariable); path != "" {
		writeForever(t, path)
	}
	path := t.TempDir()
	child := exec.Command(os.Args[0], "-test.run="+t.Name())
	child.Env = append(os.Environ(), folderVariable+"="+path)
	out, err := child.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, child.Start())
	acknowledged := map[string]int{}
	for lines := bufio.NewScanner(out); lines.Scan(); {
		var kind string
		var i int
		_, err := fmt.Sscan(lines.Text(), &kind, &i)
		require.NoError(t, err, lines.Text())
		acknowledged[kind] = i + 1
		if min(acknowledged["key"], acknowledged["value"]) == 100 {
			_ = child.Process.Kill() // it may be dead already
		}
	}
	require.ErrorContains(t, child.Wait(), "killed")

	dht, _ := start(t, open(t, path))
	for i := range acknowledged["key"] {
		_, err := dht.Publication(sim.Key(i))
		require.NoError(t, err)
	}
	for i := range acknowledged["value"] {
		_, err := dht.GetValue(t.Context(), fmt.Sprint("/v/", i), routing.Offline)
		require.NoError(t, err)
	}
}

func TestAFolderFromTheFutureIsRefusedUntouched(t *testing.T) {
	path := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(path, "version"), []byte("kadenza data 2\n"), 0o600))
	_, err := node.OpenFolder(path, quiet)
	require.ErrorContains(t, err, "use a later release")
	require.NoDirExists(t, filepath.Join(path, "store"))
}
