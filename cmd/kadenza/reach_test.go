package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
)

func listening(addr string, args ...string) []string {
	return append([]string{"--listen", addr, "--http", "127.0.0.1:0"}, args...)
}

const anyTCP = "/ip4/127.0.0.1/tcp/0"

func TestNodesJoinOverWebSocket(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	first := s.serveOnly("first", listening(anyTCP+"/ws")...)
	require.Contains(t, first.addr, "/ws/p2p/")
	second := s.serveOnly("second", listening(anyTCP+"/ws", "--bootstrap", first.addr)...)
	first.await("the second joins", joined)
	require.Contains(t, decode[peerJSON](s, "find-peer", second.id, "--bootstrap", first.addr).Addrs[0], "/ws")
}

func TestPeersAreToldTheAnnouncedAddress(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	const forwarded = "/ip4/127.0.0.2/tcp/1"
	first := s.serve("first")
	n := s.serve("n", "--announce", forwarded, "--bootstrap", first.addr, "--provide", content.String(), "--mode", "client")
	require.Equal(t, forwarded+"/p2p/"+n.id, n.addr)
	first.await("n announces", func(s api.Status) bool { return s.ProviderRecords == 1 })
	found := decode[struct{ Providers []peerJSON }](s, "find-providers", content.String(), "--bootstrap", first.addr)
	require.Equal(t, []string{forwarded}, found.Providers[0].Addrs)

	for addr, want := range map[string]string{
		"node.example:4001": "want an address like", "/ip4/0.0.0.0/tcp/4001": "cannot be dialled", "/ip4/127.0.0.1": "cannot be dialled",
	} {
		s.fails(2, want, append([]string{"serve", "--data", "d", "--announce", addr}, onLoopback...)...)
	}
}

func TestOnlyHoldersOfTheSwarmKeyConnect(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	require.NoError(t, os.Mkdir(filepath.Join(s.dir, "first"), 0o700))
	s.write("first/swarm.key", "/key/swarm/psk/1.0.0/\n/base16/\n"+strings.Repeat("ab", 32)+"\n")
	s.write("windows.key", "\ufeff/key/swarm/psk/1.0.0/\r\n/base16/\r\n"+strings.Repeat("ab", 32))
	s.write("other.key", "/key/swarm/psk/1.0.0/\n/base16/\n"+strings.Repeat("cd", 32))
	s.write("bad.key", "secret")
	first := s.serveOnly("first", listening(anyTCP)...)
	s.serveOnly("second", listening(anyTCP, "--swarm-key", "windows.key", "--bootstrap", first.addr)...)
	first.await("the second joins", joined)

	closest := func(args ...string) []string {
		return append([]string{"closest", stranger, "--bootstrap", first.addr, "--timeout", "3s"}, args...)
	}
	require.Len(t, decode[struct{ Peers []peerJSON }](s, closest("--swarm-key", "windows.key")...).Peers, 2)
	s.run(1, closest()...)
	s.run(1, closest("--swarm-key", "other.key")...)
	s.fails(2, "--swarm-key: bad.key", closest("--swarm-key", "bad.key")...)
	s.fails(2, "QUIC cannot use a swarm key", append([]string{"serve", "--data", "d", "--swarm-key", "other.key"}, onLoopback...)...)
}

func TestAminosProtocolRunsOnPrivateAddressesWithAScope(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	// With --bootstrap or another scope, no node knows of Amino's own bootstrap peers.
	swarm := []string{"--swarm", "/ipfs/kad/1.0.0", "--scope", "local"}
	first := s.serve("first", append(swarm, "--bootstrap", "/ip4/127.0.0.1/tcp/1/p2p/"+stranger)...)
	s.serve("second", append(swarm, "--bootstrap", first.addr)...)
	first.await("the second joins", func(s api.Status) bool { return s.Peers == 1 && s.Swarm == "/ipfs/kad/1.0.0" })
	s.fails(2, "want public, local or any", "closest", stranger, "--scope", "near")
}

func TestAPortInUseIsAnError(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	for i, listen := range []string{anyTCP, anyTCP + "/ws", "/ip4/127.0.0.1/udp/0/quic-v1"} {
		taken, _, _ := strings.Cut(s.serveOnly(strings.Repeat("n", i+1), listening(listen)...).addr, "/p2p/")
		s.fails(1, "address already in use", append([]string{"serve", "--data", "late"}, listening(taken)...)...)
	}
}

func TestTheAgentStringHasTheVersion(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	info, err := peer.AddrInfoFromString(s.serveOnly("n", listening(anyTCP)...).addr)
	require.NoError(t, err)
	h := testnet.TCP(t).Host()
	require.NoError(t, h.Connect(t.Context(), *info))
	agent, err := h.Peerstore().Get(info.ID, "AgentVersion")
	require.NoError(t, err)
	require.Equal(t, "kadenza/"+decode[struct{ Version string }](s, "version").Version, agent)
}

func TestEveryStopLogsItsCauseAndNohupSurvivesAHangUp(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		n := s.serve("n")
		require.NoError(t, n.stop(signal))
		require.Contains(t, n.log(), `msg=stopping cause="signal: `+signal.String())
	}
	// The tests may themselves run under nohup, which a child inherits.
	n := s.runUnder("env", "--default-signal=HUP").serve("n")
	require.NoError(t, n.stop(syscall.SIGHUP))
	require.Contains(t, n.log(), `msg=stopping cause="signal: hangup"`)

	n = s.runUnder("nohup").serve("n")
	require.NoError(t, n.cmd.Process.Signal(syscall.SIGHUP))
	s.run(0, "provide", content.String(), "--data", "n")
	require.NoError(t, n.stop(syscall.SIGTERM))
	require.Contains(t, n.log(), `cause="signal: terminated"`)
}

func TestTheSystemdUnitVerifies(t *testing.T) {
	t.Parallel()
	needs(t, "systemd-analyze")
	unit, err := os.ReadFile("kadenza.service")
	require.NoError(t, err)
	s := newShell(t)
	s.write("kadenza.service", strings.ReplaceAll(string(unit), "=/usr/local/bin/kadenza", "="+binary))
	out, err := exec.Command("systemd-analyze", "verify", filepath.Join(s.dir, "kadenza.service")).CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.NotContains(t, string(out), "kadenza.service")
}
