package kubo_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p-kad-dht/provider/stats"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/testnet"
)

// onLoopbackAmino sets Kubo's switch without which Amino takes no loopback address.
func (r *repository) onLoopbackAmino() *repository {
	r.env = append(r.env, "TEST_DHT_STUB=1")
	return r
}

func (r *repository) provideStat(flags ...string) stats.Stats {
	var answer struct{ Sweep stats.Stats }
	require.NoError(r.t, json.Unmarshal([]byte(r.ipfs(append([]string{"provide", "stat", "--enc=json"}, flags...)...)), &answer))
	return answer.Sweep
}

// awaitEmptyQueue waits as scripts do.
func (r *repository) awaitEmptyQueue(flags ...string) {
	r.t.Helper()
	eventually(r.t, "0 0", func() string {
		s := r.provideStat(flags...)
		return fmt.Sprint(s.Queues.PendingKeyProvides, s.Operations.Ongoing.KeyProvides)
	})
}

func TestProvideStatAndStatsDHTHaveTrueFigures(t *testing.T) {
	t.Parallel()
	r, w := newRepository(t, ours), newWitness(t)
	r.configure(func(c *config.Config) { c.Provide.Strategy = config.NewOptionalString("roots") })
	r.start(nil)
	r.awaitMetric("kept_keys", lan, "1") // the empty folder
	content := r.add("counted", "--fast-provide-root=false")
	r.awaitMetric("kept_keys", lan, "2")
	s := r.provideStat("--lan")
	require.Equal(t, "offline", s.Connectivity.Status)
	require.EqualValues(t, 2, s.Queues.PendingKeyProvides)
	require.Zero(t, s.Operations.Past.KeysProvided)

	r.ipfs("swarm", "connect", w.addr[0])
	r.awaitEmptyQueue("--lan")
	require.Positive(t, w.count(content))
	s = r.provideStat("--lan")
	require.Equal(t, "online", s.Connectivity.Status)
	require.EqualValues(t, 2, s.Schedule.Keys)
	past := s.Operations.Past // a key may have been announced twice, since Kubo hands it over for more than one reason
	require.True(t, 2 <= past.KeysProvided && past.KeysProvided <= w.total(), "%d of %d", past.KeysProvided, w.total())
	require.Equal(t, past.KeysProvided, past.RecordsProvided)
	require.InDelta(t, 1, s.Network.AvgHolders, 0)
	require.WithinDuration(t, s.Timing.CycleStart.Add(22*time.Hour/8), s.Schedule.NextReprovideAt, time.Second)
	require.Contains(t, r.ipfs("provide", "stat", "--lan"), " 0 CIDs,")
	s = r.provideStat()
	require.Equal(t, "offline", s.Connectivity.Status)
	require.Zero(t, s.Operations.Past.KeysProvided, "Amino has had neither")
	require.Zero(t, s.Queues.PendingKeyProvides, "and no script is to wait for it")

	_, id, _ := strings.Cut(w.addr[0], "/p2p/")
	require.Regexp(t, `(?s)^DHT wan \(0 peers\).*DHT lan \(1 peers\).*refreshed \w+ ago.*@ `+id+` +\w+ ago`, r.ipfs("stats", "dht"))
	_, err := r.try("", "stats", "dht", "man")
	require.ErrorContains(t, err, "unknown dht type")
}

func TestTheGatewayNamesTheClosestPeersOfAminoThatAreAlive(t *testing.T) {
	t.Parallel()
	r := newRepository(t, ours).onLoopbackAmino()
	r.configure(func(c *config.Config) {
		c.Addresses.Gateway, c.Gateway.ExposeRoutingAPI = []string{"/ip4/127.0.0.1/tcp/0"}, config.True
	})
	stays, goes := newWitnessOf(t, amino), newRepository(t, stock).onLoopbackAmino()
	goes.start(nil, "--routing", "dhtserver")
	r.start([]string{stays.addr[0], newWitness(t).addr[0], goes.ipfs("id", "-f", "<addrs>")})
	gateway, err := os.ReadFile(filepath.Join(r.dir, "gateway"))
	require.NoError(t, err)
	closest := func() (addrs []string) {
		response, err := http.Get(string(gateway) + "/routing/v1/dht/closest/peers/" + testnet.Content("key").String())
		require.NoError(t, err)
		defer func() { _ = response.Body.Close() }()
		var answer struct {
			Peers []struct {
				ID    string
				Addrs []string
			}
		}
		_ = json.NewDecoder(response.Body).Decode(&answer) // until the node has joined it is an error
		for _, p := range answer.Peers {
			addrs = append(addrs, p.Addrs[0]+"/p2p/"+p.ID)
		}
		return addrs
	}
	eventually(t, "2", func() string { return fmt.Sprint(len(closest())) })
	goes.shutDown()
	eventually(t, stays.addr[0], func() string { return strings.Join(closest(), " ") })
}
