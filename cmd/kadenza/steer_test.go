package main

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/control"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
)

type keysJSON struct {
	Keys          []control.Key
	Count         int
	PendingReason string `json:"pending_reason"`
}

// kept returns the keys of the node in a data folder.
func (s *shell) kept(data string) []string {
	keys := []string{}
	for _, key := range decode[keysJSON](s, "keys", "--data", data).Keys {
		keys = append(keys, key.Key)
	}
	return keys
}

// raw is a CID as `kadenza keys` shows it.
func raw(c cid.Cid) string { return cid.NewCidV1(cid.Raw, c.Hash()).String() }

func TestARunningNodeTakesListsAndDropsKeys(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	first := s.serve("first")
	n := s.serve(".kadenza", "--bootstrap", first.addr)
	n.await("it joins", joined)
	second, third := testnet.Content("second"), testnet.Content("third")
	s.write("pins.txt", second.String()+" recursive\n")

	stdout, _ := s.run(0, "provide", content.String(), "pins.txt")
	require.Equal(t, "Added 2 of the 2 keys listed. The node keeps 2.\n", stdout)
	added := decode[control.Change](s.withInput(fmt.Sprintf("added %s a.jpg\nadded %s b.jpg\n", second, third)), "provide")
	require.Equal(t, control.Change{Added: 1, Kept: 3}, added)
	n.await("it publishes", func(s api.Status) bool { return s.Pending == 0 })
	require.Equal(t, n.id, decode[struct{ Providers []peerJSON }](s, "find-providers", third.String(), "--bootstrap", first.addr).Providers[0].ID)

	listed := decode[keysJSON](s, "keys")
	require.Equal(t, 3, listed.Count)
	for _, key := range listed.Keys {
		require.Positive(t, key.Holders)
		require.WithinDuration(t, time.Now(), key.Last, time.Hour)
	}
	table, _ := s.run(0, "keys")
	require.Regexp(t, `^KEY +LAST PUBLISHED +HOLDERS +STATE\n(bafk\w+ +20\S+Z +\d +published\n){3}$`, table)

	require.Equal(t, control.Change{Dropped: 1, Kept: 2}, decode[control.Change](s, "unprovide", "pins.txt"))
	require.Equal(t, control.Change{Added: 1, Dropped: 1, Kept: 2}, decode[control.Change](s, "provide", "--replace", "pins.txt", third.String()))
	s.withInput("# nothing\n").fails(2, "--replace would drop every key", "provide", "--replace")

	require.NoError(t, n.stop(syscall.SIGTERM))
	s.serve(".kadenza")
	require.ElementsMatch(t, []string{raw(second), raw(third)}, s.kept(".kadenza"))
	s.withInput(table).run(0, "unprovide")
	require.Empty(t, s.kept(".kadenza"))
}

func TestWithoutANodeEachCommandSaysHowToStartOne(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	require.Error(t, s.serve("my node").stop(syscall.SIGKILL)) // which leaves its socket
	for _, command := range [][]string{{"provide", content.String()}, {"unprovide", content.String()}, {"keys"}, {"put", content.String()}, {"status"}} {
		s.fails(1, "start one with `kadenza serve --data 'my node'`", append(command, "--data", "my node")...)
	}
	stdout, _ := s.run(1, "keys", "--json")
	require.Contains(t, stdout, `{"error":"no node is running`)

	s.serve("my node")
	require.Empty(t, s.kept("my node"))
}

func TestADataFolderMayHaveALongerPathThanASocket(t *testing.T) {
	t.Parallel()
	s, data := newShell(t), strings.Repeat("long/", 40)+"data"
	s.serve(data)
	s.run(0, "provide", content.String(), "--data", data)
	require.Equal(t, []string{raw(content)}, s.kept(data))
}

func TestOnlyWhoeverCanReadTheDataFolderSteers(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	require.NoError(t, os.Mkdir(filepath.Join(s.dir, "n"), 0o755)) // as its operator may have made it
	n := s.serve("n")
	for _, route := range []string{"GET /keys", "POST /keys/provide", "POST /keys/replace", "PUT /names/" + stranger, "POST /"} {
		method, path, _ := strings.Cut(route, " ")
		response, _ := n.request(method, path)
		require.Contains(t, []int{http.StatusNotFound, http.StatusMethodNotAllowed}, response.StatusCode, route)
	}
	info, err := os.Stat(filepath.Join(s.dir, "n", "control"))
	require.NoError(t, err)
	require.Equal(t, os.FileMode(0o700), info.Mode().Perm())

	if os.Getuid() != 0 {
		t.Skip("only root can run the command as another user")
	}
	needs(t, "setpriv")
	for _, dir := range []string{s.dir, filepath.Dir(s.dir), filepath.Dir(binary)} {
		require.NoError(t, os.Chmod(dir, 0o755))
	}
	s.runUnder("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups").
		fails(1, "only the user who runs the node in n may steer it", "provide", content.String(), "--data", "n")
	require.Empty(t, s.kept("n"))
}

func TestALongListShowsProgressAndAShorterOneNamesTheRest(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	n := s.serve("n")
	s.writeKeys("long.txt", 100_001)
	stdout, stderr := s.run(0, "provide", "long.txt", "--data", "n")
	require.Contains(t, stdout, "Added 100001 of")
	require.Contains(t, stderr, "Read 100000 keys.\nHanded over 100000 of 100001 keys.\n")
	require.NoError(t, n.stop(syscall.SIGTERM))

	s.writeKeys("short.txt", 2)
	s.serve("n", "--provide", "short.txt").awaitLog(`others=100001 to_drop_them="kadenza provide --replace --data n short.txt"`)
	s.run(0, "provide", "--replace", "--data", "n", "short.txt")
	require.Len(t, s.kept("n"), 2)
}

func TestKeysThatStayPendingSayWhy(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	alone := s.serve("alone", "--provide", content.String())
	alone.await("it has no peer", func(s api.Status) bool { return strings.Contains(s.PendingReason, "no bootstrap peers") })
	table, stderr := s.run(0, "keys", "--data", "alone")
	require.Regexp(t, `never +0 +pending`, table)
	require.Regexp(t, "Keys are pending, because .*no bootstrap peers", stderr)

	refuser := scriptedServer(t, refusesWrites)
	refused := s.serve("refused", "--bootstrap", refuser, "--provide", content.String())
	refused.await("its only server refuses", func(s api.Status) bool { return strings.Contains(s.PendingReason, "refused") })
	stdout, _ := s.run(0, "status", "--data", "refused")
	require.Regexp(t, `Pending +because .*refused`, stdout)
}

func TestANodeKeepsANameUntilItsSignatureRunsOut(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	keeper := s.serve("keeper")
	name := decode[recordJSON](s, "put", content.String(), "--data", "keeper").Name
	require.Equal(t, []string{name}, s.kept("keeper"))
	require.NoError(t, keeper.stop(syscall.SIGTERM))

	// Its store of values could serve the name too, so it comes back as a client.
	other := s.serve("other")
	keeper = s.serve("keeper", "--bootstrap", other.addr, "--mode", "client")
	other.await("the keeper publishes by itself", func(s api.Status) bool { return s.Values == 1 })
	require.Equal(t, "/ipfs/"+content.String(), decode[recordJSON](s, "get", name, "--bootstrap", other.addr).Value)
	s.fails(2, "leave out --bootstrap", "put", content.String(), "--data", "keeper", "--bootstrap", other.addr)
	require.Equal(t, 1, decode[control.Change](s, "unprovide", strings.TrimPrefix(name, "/ipns/"), "--data", "keeper").Dropped)

	brief := decode[recordJSON](s, "put", content.String(), "--data", "keeper", "--lifetime", "5s")
	require.Equal(t, 1, brief.Sequence)
	require.Len(t, brief.Holders, 1)
	keeper.awaitLog("a name's signature has run out")
	keeper.await("it is dropped", func(s api.Status) bool { return s.Kept == 0 })
}
