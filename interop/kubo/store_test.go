package kubo_test

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	leveldb "github.com/ipfs/go-ds-leveldb"
	"github.com/ipfs/kubo/config"
	recordpb "github.com/libp2p/go-libp2p-record/pb"
	"github.com/multiformats/go-base32"
	"github.com/stretchr/testify/require"
	"golang.org/x/mod/semver"
	"google.golang.org/protobuf/proto"

	"github.com/kadenza-dht/kadenza/internal/test/testnet"
)

// inStore opens the datastore of a repository whose daemon is stopped.
func (r *repository) inStore(do func(datastore.Datastore)) {
	store, err := leveldb.NewDatastore(filepath.Join(r.dir, "datastore"), nil)
	require.NoError(r.t, err)
	do(store)
	require.NoError(r.t, store.Close())
}

func (r *repository) entries(prefix string) (n int) {
	r.inStore(func(store datastore.Datastore) {
		results, err := store.Query(r.t.Context(), query.Query{Prefix: prefix, KeysOnly: true})
		require.NoError(r.t, err)
		all, err := results.Rest()
		require.NoError(r.t, err)
		n = len(all)
	})
	return n
}

func TestKeysThatAreAnnouncedOnceOutlastARefusalAndARestart(t *testing.T) {
	t.Parallel()
	r, w := newRepository(t, ours), newWitness(t)
	r.configure(func(c *config.Config) {
		c.Provide.Enabled, c.Provide.DHT.Interval = config.True, config.NewOptionalDuration(0)
	})
	w.refuses.Store(true)
	r.start(w.addr)
	before := r.add("before the restart", "--fast-provide-root=false")
	r.shutDown()
	r.start(w.addr)
	after := r.add("after the restart", "--fast-provide-root=false")
	time.Sleep(2 * time.Second) // for both to be refused
	s := r.provideStat("--lan")
	require.GreaterOrEqual(t, s.Queues.PendingKeyProvides+int64(s.Operations.Ongoing.KeyProvides), int64(2))

	w.refuses.Store(false)
	r.awaitEmptyQueue("--lan")
	require.Equal(t, []int{1, 1}, []int{w.count(before), w.count(after)})
	r.shutDown()
	require.Zero(t, r.entries("/kadenza/kubo/once")+r.entries("/kadenza/kubo/owed"))
}

func TestANeighboursConfirmationDoesNotSettleWhatIsOwedToAmino(t *testing.T) {
	t.Parallel()
	r, neighbour, far := newRepository(t, ours).onLoopbackAmino(), newWitness(t), newRepository(t, stock).onLoopbackAmino()
	r.configure(func(c *config.Config) {
		c.Provide.Enabled, c.Provide.DHT.Interval = config.True, config.NewOptionalDuration(0)
	})
	far.start(nil, "--routing", "dhtserver")
	r.start([]string{far.ipfs("id", "-f", "<addrs>")})
	r.awaitMetric("joined", amino, "1")
	r.shutDown()
	far.shutDown()

	r.start(neighbour.addr)
	content := r.add("during an outage", "--fast-provide-root=false")
	neighbour.awaitFirst(t, content)
	r.awaitEmptyQueue("--lan")
	require.Positive(t, r.provideStat().Queues.PendingKeyProvides)
	back := newWitnessOf(t, amino)
	r.ipfs("swarm", "connect", back.addr[0])
	back.awaitFirst(t, content)
}

func TestOldValuesAreCollectedAndKadenzasEntriesCanBeRemoved(t *testing.T) {
	t.Parallel()
	r := newRepository(t, ours)
	r.inStore(func(store datastore.Datastore) {
		for _, age := range []time.Duration{time.Hour, 49 * time.Hour} {
			name := testnet.NewName(t)
			entry, err := proto.Marshal(&recordpb.Record{
				Key: []byte(name.Key), Value: name.Record(1, time.Hour), TimeReceived: time.Now().Add(-age).UTC().Format(time.RFC3339Nano),
			})
			require.NoError(t, err)
			require.NoError(t, store.Put(t.Context(), datastore.NewKey("/dht/ipns/"+base32.RawStdEncoding.EncodeToString([]byte(name.Key))), entry))
		}
	})
	r.start(serve(t))
	content := r.add("stays")
	r.ipfs("name", "publish", content)
	_, err := r.try("", "repo", "remove-kadenza")
	require.ErrorContains(t, err, "daemon")
	r.shutDown()
	require.Equal(t, 2, r.entries("/dht"), "the young value and our own name")

	stored := r.entries("/kadenza")
	require.Positive(t, stored)
	require.Equal(t, fmt.Sprintf("removed %d entries under /kadenza", stored), r.ipfs("repo", "remove-kadenza"))
	require.Zero(t, r.entries("/kadenza"))
	r.program = stock
	require.Equal(t, "stays", r.ipfs("cat", r.ipfs("name", "resolve", "--nocache", r.id)))
}

// Kadenza needs a later go-libp2p than Kubo's, and takes along what that needs.
func TestNoOtherModuleOfKubosIsRaised(t *testing.T) {
	graph, err := exec.Command("go", "mod", "graph").Output()
	require.NoError(t, err)
	ours, others, kubos := map[string]string{}, map[string]string{}, map[string]bool{}
	for line := range strings.Lines(string(graph)) {
		from, to, _ := strings.Cut(strings.TrimSpace(line), " ")
		module, version, _ := strings.Cut(to, "@")
		asked := others
		if strings.HasPrefix(from, "github.com/kadenza-dht/") {
			asked = ours
		}
		asked[module] = semver.Max(asked[module], version) //nolint:staticcheck // the versions are canonical
		kubos[module] = kubos[module] || strings.HasPrefix(from, "github.com/ipfs/kubo@")
	}
	require.True(t, kubos["github.com/dustin/go-humanize"])
	for module, version := range ours {
		if kubos[module] && module != "github.com/libp2p/go-libp2p" {
			require.LessOrEqual(t, semver.Compare(version, others[module]), 0, "we raise %s from %s to %s", module, others[module], version)
		}
	}
}

func TestKeysOfFormatOneAreAnnouncedAndALaterFormatIsRefused(t *testing.T) {
	t.Parallel()
	const content = "bafybeihfg3d7rdltd43u3tfvncx7n5loqofbsobojcadtmokrljfthuc7y"
	r, w := newRepository(t, ours), newWitness(t)
	put := func(key string, value []byte) {
		r.inStore(func(store datastore.Datastore) {
			require.NoError(t, store.Put(t.Context(), datastore.NewKey(key), value))
		})
	}
	put("/kadenza/kubo/once/d623250f3f660ab4c3a53d3c97b3f6a0194c548053488d093520206248253bcb", cid.MustParse(content).Hash())
	put("/kadenza/kubo/once/00", []byte("damaged"))
	put("/kadenza/kubo/version", []byte("2"))
	require.Empty(t, waysOut(r.config()))
	_, err := r.try("", "daemon")
	require.ErrorContains(t, err, `have format "2"`)

	put("/kadenza/kubo/version", []byte("1"))
	r.start(w.addr)
	w.awaitFirst(t, content)
	r.awaitEmptyQueue("--lan")
}
