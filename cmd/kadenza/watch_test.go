package main

import (
	"bufio"
	"encoding/json"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
)

// watch starts `kadenza watch`, and returns what reads its next line.
func (s *shell) watch(args ...string) (next func() string) {
	cmd := s.command(append([]string{"watch", "--timeout", "2m"}, args...)...)
	stdout, err := cmd.StdoutPipe()
	require.NoError(s.t, err)
	require.NoError(s.t, cmd.Start())
	s.t.Cleanup(func() {
		require.NoError(s.t, cmd.Process.Signal(syscall.SIGINT))
		require.NoError(s.t, cmd.Wait(), "an interrupt is how a watch ends")
	})
	lines := bufio.NewReader(stdout)
	return func() string {
		line, err := lines.ReadString('\n')
		require.NoError(s.t, err)
		return strings.TrimSpace(line)
	}
}

func TestAWatchSeesAServiceComeAndGoInEachWay(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	entry := s.serve("entry")
	join := []string{"--bootstrap", entry.addr}
	s.serve("second", join...).await("it joins", joined)
	flags := with(join, "--withdraw-on-stop", "5s", "--provide-lifetime", "6s")
	n := s.serve("api", with(flags, "--provide", "service:api")...)
	next, nextJSON := s.watch(with(join, "service:api")...), s.watch(with(join, "service:api", "--json")...)
	expect := func(gone bool) {
		t.Helper()
		require.Equal(t, []string{map[bool]string{true: "-", false: "+"}[gone], n.id}, strings.Fields(next())[:2])
		var change struct {
			ID   string
			Gone bool
		}
		require.NoError(t, json.Unmarshal([]byte(nextJSON()), &change))
		require.Equal(t, n.id, change.ID)
		require.Equal(t, gone, change.Gone)
	}
	expect(false)
	_, notes := s.run(0, "unprovide", "service:api", "--data", "api")
	require.Empty(t, notes)
	s.fails(3, "no provider of service:api", with(join, "find-providers", "service:api")...)
	expect(true)
	s.run(0, "provide", "service:api", "--data", "api")
	expect(false)

	require.NoError(t, n.stop(syscall.SIGTERM))
	require.Contains(t, n.log(), "withdrawn until its next start")
	expect(true)
	n = s.serve("api", flags...)
	expect(false)
	require.Error(t, n.stop(syscall.SIGKILL))
	expect(true)
}

func TestUnprovideSaysWhenNoServerHasConfirmed(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	n := s.serve("alone", "--provide", "service:api")
	n.await("it keeps the key", func(s api.Status) bool { return s.Kept == 1 })
	s.fails(0, "Servers may still list it: no DHT server could be reached", "unprovide", "service:api", "--data", "alone")
	require.Equal(t, [2]int{0, 1}, [2]int{n.status().Kept, n.status().Withdrawals})
	s.fails(1, "no DHT server could be reached", "watch", "service:api", "--bootstrap", "/ip4/127.0.0.1/tcp/1/p2p/"+n.id)
	s.fails(2, "needs a name", "watch", "service:", "--bootstrap", n.addr)
}

func TestAPrivateSwarmsOwnValuesAreHeldReadAndWatched(t *testing.T) {
	t.Parallel()
	s, swarm := newShell(t), []string{"--swarm", "/myapp/kad/1.0.0"}
	n := s.serve("node", with(swarm, "--namespace", "myapp")...)
	join := with(swarm, "--bootstrap", n.addr)
	s.run(0, with(join, "put", "/myapp/motd", "zebra")...)
	next := s.watch(with(join, "/myapp/motd")...)
	require.Equal(t, "zebra", next())
	s.withInput("a\x1b[31m\nb").run(0, with(join, "put", "/myapp/motd", "-")...)
	require.Equal(t, "a\ufffd[31m\ufffdb", next())
	piped, _ := s.run(0, with(join, "get", "/myapp/motd", "--out", "saved")...)
	require.Equal(t, "a\x1b[31m\nb", s.read("saved"))
	require.Equal(t, s.read("saved"), piped)

	s.run(0, with(join, "put", "/myapp/brief", "--record", "saved", "--lifetime", "1s")...)
	time.Sleep(time.Second) // the lifetime itself
	s.fails(3, "no value", with(join, "get", "/myapp/brief")...)
	s.fails(1, "--namespace", with(join, "put", "/other/key", "x")...)
	s.fails(2, "a swarm of your own", "get", "/myapp/motd", "--bootstrap", n.addr)
	s.fails(2, "a swarm of your own", "serve", "--namespace", "myapp")

	name, _ := s.run(0, with(join, "put", testnet.Content("a").String())...)
	require.Equal(t, "/ipfs/"+testnet.Content("a").String(), s.watch(with(join, strings.TrimSpace(name))...)())
}
