package main

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/routing/http/client"
	"github.com/ipfs/boxo/routing/http/types"
	"github.com/ipfs/boxo/routing/http/types/iter"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
)

const stranger = "12D3KooWLU2znyJMtDiHArqAGbZn8CgUGp92kxDBtefftEEaHSZS"

var content = testnet.Content("content")

type peerJSON struct {
	ID      string
	Addrs   []string
	Answers bool
}

type recordJSON struct {
	Name, Value string
	Sequence    int
	Holders     []peerJSON
}

func TestThreeNodesEveryCommandAndACrash(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	a := s.serve("a")
	code, body := a.get("/health")
	require.Equal(t, http.StatusServiceUnavailable, code)
	require.Contains(t, body, "no bootstrap peers")

	s.write("peers.txt", "\ufeff# the first node\r\n"+a.addr+"\r\n")
	b := s.serve("b", "--bootstrap", "peers.txt", "--journal", "b.journal")
	b.await("b joins", func(s api.Status) bool { return s.Joined })
	s.write("keys.txt", "/ipfs/"+content.String()+"\n\n"+cid.NewCidV0(testnet.Content("other").Hash()).String()+" # v0\n")
	c := s.serve("c", "--bootstrap", a.addr, "--provide", "keys.txt", "--one-hop")
	c.await("c has surveyed the swarm", func(s api.Status) bool { return s.Coverage == 1 && s.KnownServers == 2 })
	for _, n := range []*server{a, b} {
		n.await("all have joined, and c has announced", func(s api.Status) bool { return s.Joined && s.Peers == 2 && s.ProviderRecords == 2 })
	}
	info, err := os.Stat(filepath.Join(s.dir, "a", "identity.key"))
	require.NoError(t, err)
	require.Equal(t, os.FileMode(0o600), info.Mode())
	s.fails(1, "in use by another kadenza process", append([]string{"serve", "--data", "a"}, onLoopback...)...)

	name := queryAll(t, s, a, c)
	useAPI(t, b, c)
	require.Equal(t, b.id, decode[api.Status](s, "status", "--data", "b").Self.String())
	stdout, _ := s.run(0, "status", "--http", c.url)
	require.Contains(t, stdout, "2 keys, 0 of them pending")
	require.Contains(t, stdout, "2 servers; 100% of the keyspace surveyed")

	// The table is saved soon after the start.
	held := b.status()
	b.await("b has been up for long enough", func(api.Status) bool { return s.savedTable("b") })
	require.Error(t, b.stop(syscall.SIGKILL))
	stdout, _ = s.run(0, "replay", "b.journal", "--list", "--explain", "1", "--report", "b.html")
	require.Contains(t, stdout, "identical")
	require.Contains(t, stdout, "cut off")
	require.Contains(t, stdout, "send GET_PROVIDERS to")

	again := s.serve("b")
	require.Equal(t, b.id, again.id)
	again.await("it rejoins without a bootstrap peer", func(s api.Status) bool { return s.Joined && s.Peers == 2 })
	require.Equal(t, []int{held.Values, held.ProviderRecords}, []int{again.status().Values, again.status().ProviderRecords})
	require.NoError(t, a.stop(syscall.SIGINT))
	require.NoError(t, c.stop(syscall.SIGTERM))
	require.Equal(t, 1, decode[recordJSON](s, "get", name, "--bootstrap", again.addr).Sequence)
	s.fails(1, "no node is running in a", "status", "--data", "a")
}

// savedTable looks for the table's entry in the store's files.
func (s *shell) savedTable(data string) bool {
	logs, _ := filepath.Glob(filepath.Join(s.dir, data, "store", "*.log"))
	for _, log := range logs {
		if text, _ := os.ReadFile(log); strings.Contains(string(text), "/table") {
			return true
		}
	}
	return false
}

// queryAll returns the name that it has published.
func queryAll(t *testing.T, s *shell, entry, provider *server) string {
	via := func(args ...string) []string { return append(args, "--bootstrap", entry.addr) }
	require.Len(t, decode[struct{ Peers []peerJSON }](s, via("closest", content.String())...).Peers, 3)
	_, trace := s.run(0, via("closest", stranger, "--trace")...)
	require.Equal(t, 3, strings.Count(trace, "asked FIND_NODE"))
	require.Len(t, decode[peerJSON](s, via("find-peer", provider.id)...).Addrs, 2)
	require.Equal(t, provider.id, decode[struct{ Providers []peerJSON }](s, via("find-providers", content.String())...).Providers[0].ID)
	servers := decode[struct{ Servers []peerJSON }](s, via("crawl")...).Servers
	require.Len(t, servers, 3)
	require.True(t, servers[2].Answers)

	first := decode[recordJSON](s, via("put", testnet.Content("old").String())...)
	require.Len(t, first.Holders, 3)
	s.run(0, via("get", first.Name, "--out", "old.ipns-record")...)
	s.run(0, via("put", "--record", "old.ipns-record", first.Name)...)
	require.Equal(t, 1, decode[recordJSON](s, via("put", "/ipfs/"+content.String())...).Sequence)
	stdout, _ := s.run(0, via("get", first.Name+"/a/page")...)
	require.Equal(t, "/ipfs/"+content.String()+"/a/page\n", stdout)
	s.fails(1, "a newer version is stored", via("put", "--record", "old.ipns-record", first.Name)...)
	s.fails(2, "not a valid record for", via("put", "--record", "old.ipns-record", stranger)...)

	s.fails(3, "no server knows the peer", via("find-peer", stranger)...)
	s.fails(3, "no provider", via("find-providers", testnet.Content("nobody's").String())...)
	s.fails(3, "no valid record", via("get", stranger)...)
	s.fails(1, "not a server", via("get", stranger, "--swarm", "/another/kad/1.0.0", "--timeout", "1s")...)
	return first.Name
}

func useAPI(t *testing.T, n, provider *server) {
	ctx := t.Context()
	boxo, err := client.New(n.url)
	require.NoError(t, err)
	providerID, err := peer.Decode(provider.id)
	require.NoError(t, err)

	providers, err := boxo.FindProviders(ctx, content)
	require.NoError(t, err)
	found, err := iter.ReadAllResults(providers)
	require.NoError(t, err)
	require.Equal(t, providerID, *found[0].(*types.PeerRecord).ID)
	peers, err := boxo.FindPeers(ctx, providerID)
	require.NoError(t, err)
	require.Len(t, iter.ReadAll(peers)[0].Val.Addrs, 2)
	closest, err := boxo.GetClosestPeers(ctx, content)
	require.NoError(t, err)
	require.Len(t, iter.ReadAll(closest), 2)

	signer := testnet.NewName(t)
	name, err := ipns.NameFromRoutingKey([]byte(signer.Key))
	require.NoError(t, err)
	_, err = boxo.GetIPNS(ctx, name)
	require.ErrorIs(t, err, routing.ErrNotFound)
	record, err := ipns.UnmarshalRecord(signer.Record(7, time.Hour))
	require.NoError(t, err)
	require.NoError(t, boxo.PutIPNS(ctx, name, record))
	older, err := ipns.UnmarshalRecord(signer.Record(6, time.Hour))
	require.NoError(t, err)
	require.ErrorContains(t, boxo.PutIPNS(ctx, name, older), "409")
	other, err := client.New(provider.url)
	require.NoError(t, err)
	record, err = other.GetIPNS(ctx, name)
	require.NoError(t, err)
	sequence, _ := record.Sequence()
	require.EqualValues(t, 7, sequence)

	code, _ := n.get("/health")
	require.Equal(t, http.StatusOK, code)
	_, metrics := n.get("/metrics")
	require.Contains(t, metrics, "kadenza_requests_served_total")
}

func TestBadInputIsRefusedWithItsCauseBeforeAnythingChanges(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("keys.txt", content.String()+"\n\x1b[2Jnonsense\n")
	s.write("notes.txt", "precious")
	serve := func(args ...string) []string {
		return append(append([]string{"serve", "--data", "d"}, onLoopback...), args...)
	}
	s.fails(2, `keys.txt, line 2: "\x1b[2Jnonsense" is not a CID`, serve("--provide", "keys.txt")...)
	s.fails(2, "want amino, lan or a protocol ID", serve("--swarm", "mine")...)
	s.fails(2, "needs an address before the peer", serve("--bootstrap", "/p2p/"+stranger)...)
	require.NoDirExists(t, filepath.Join(s.dir, "d"))
	s.fails(2, "is not a journal", serve("--journal", "notes.txt")...)
	s.fails(2, "never replaced", "keygen", "--out", "notes.txt")
	require.Equal(t, "precious", s.read("notes.txt"))
	s.write("empty.txt", "# nobody yet\n")
	s.fails(2, "empty.txt lists no address", "closest", stranger, "--bootstrap", "empty.txt")
	s.fails(2, "pass --bootstrap", "closest", stranger)
	s.fails(2, "want one, the CID", "find-providers")
	s.fails(2, "unknown command", "fly")
	s.fails(1, "bootstrap peer "+stranger+": unreachable", "get", stranger, "--bootstrap", "/ip4/127.0.0.1/tcp/1/p2p/"+stranger)
}

func TestAnIdentityWithProofOfWorkServesAndOneWithoutDoesNot(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	id, err := peer.Decode(decode[peerJSON](s, "keygen", "--difficulty", "8", "--out", "n/identity.key").ID)
	require.NoError(t, err)
	key := kadt.KeyOf(string(id))
	require.Zero(t, kadt.KeyOf(string(key[:]))[0])
	n := s.serve("n", "--swarm", "/priced/kad/1.0.0", "--difficulty", "8")
	require.Equal(t, id.String(), n.id)
	require.NoError(t, n.stop(syscall.SIGTERM))
	s.fails(1, "lacks the proof of work", append([]string{"serve", "--data", "n", "--swarm", "/priced/kad/1.0.0", "--difficulty", "40"}, onLoopback...)...)
}

func TestTheDemoPassesAndEveryCommandHasHelpWithAnExample(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	stdout, _ := s.run(0, "demo")
	require.Equal(t, 10, strings.Count(stdout, " ms "))
	s.fails(1, "could not start a swarm", "demo", "--timeout", "1ms")
	for _, command := range strings.Fields("demo serve status backup watch provide unprovide keys keygen closest find-peer find-providers get put crawl sim merge replay version") {
		stdout, _ = s.run(0, command, "--help")
		require.Contains(t, stdout, "Examples:\n  kadenza "+command)
	}
	require.NotEmpty(t, decode[struct{ Version string }](s, "version").Version)
	stdout, _ = s.run(0, "completion", "bash")
	require.Contains(t, stdout, "__start_kadenza")
}

func TestAServerThatIsTerminatedHandsItsValuesOverFirst(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	first := s.serve("first")
	name := decode[recordJSON](s, "put", content.String(), "--bootstrap", first.addr).Name
	second := s.serve("second", "--bootstrap", first.addr)
	first.await("the second joins", func(s api.Status) bool { return s.Peers == 1 })
	require.NoError(t, first.stop(syscall.SIGTERM))
	require.Contains(t, first.log(), "other servers have all values")
	require.Equal(t, "/ipfs/"+content.String(), decode[recordJSON](s, "get", name, "--bootstrap", second.addr).Value)

	// Its only peer has gone, which delays nothing and is said.
	require.NoError(t, second.stop(syscall.SIGTERM))
	require.NotContains(t, second.log(), "other servers have all values")
	s.fails(2, "--hand-over is -1s", append([]string{"serve", "--data", "d", "--hand-over", "-1s"}, onLoopback...)...)
}
