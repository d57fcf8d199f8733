package sim_test

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"flag"
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/internal/journal"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
	"github.com/kadenza-dht/kadenza/sim"
)

var long = flag.Bool("long", false, "run the tests that take minutes")

// An embedder tries a record type and a smaller k in a world like Amino's.
func Example() {
	world := sim.Amino()
	world.Swarm, world.Nodes, world.Config.BucketSize = kadt.Private("/myapp/kad/1.0.0"), 200, 10
	world.Validators = record.Validators{"v": kadtest.Versions{}}
	net, err := sim.New(world)
	if err != nil {
		panic(err)
	}
	net.Nodes()[0].PutValue("/v/greeting", []byte("v1: hello")).Finish()
	for _, holder := range net.Closest("/v/greeting")[:5] {
		holder.Stop()
	}
	net.Advance(10 * time.Minute)
	fmt.Printf("%s\n", net.Nodes()[1].GetValue("/v/greeting").Result.Value)
	// Output: v1: hello
}

func scenario(name string, change func(*sim.Scenario)) sim.Scenario {
	for _, s := range sim.Scenarios() {
		if s.Name == name {
			change(&s)
			return s
		}
	}
	panic("no scenario " + name)
}

func play(tb testing.TB, name string, change func(*sim.Scenario)) *sim.Result {
	result, err := sim.Run(tb.Context(), scenario(name, change))
	require.NoError(tb, err)
	return result
}

// network builds an ideal world with the "v" namespace, and checks the core's
// contracts when the test ends.
func network(tb testing.TB, nodes int, change ...func(*sim.World)) *sim.Network {
	w := sim.Ideal()
	w.Nodes, w.Validators = nodes, record.Validators{"v": kadtest.Versions{}}
	for _, f := range change {
		f(&w)
	}
	net, err := sim.New(w)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, net.Err()) })
	return net
}

func noUpkeep(w *sim.World) { w.NoUpkeep = true }

func add(tb testing.TB, net *sim.Network, spec sim.Spec) *sim.Node {
	node, err := net.Add(spec)
	require.NoError(tb, err)
	return node
}

func everyFault(s *sim.Scenario) {
	s.Nodes, s.Clients, s.Lookups, s.Reads, s.Duration = 60, 10, 60, 20, 12*time.Minute
	s.Loss, s.Duplicates, s.Late, s.Silent, s.Turnover = 0.02, 0.05, 0.02, 0.05, 1
	for i, kind := range []string{sim.Partition, sim.Outage, sim.Restart} {
		s.Faults = append(s.Faults, sim.Fault{Kind: kind, At: time.Duration(1+2*i) * time.Minute, For: time.Minute, Share: 0.3})
	}
}

func TestOneSeedGivesOneRunAndAnotherSeedAnother(t *testing.T) {
	t.Parallel()
	first := play(t, "amino", everyFault)
	var out bytes.Buffer
	require.Equal(t, first, play(t, "amino", func(s *sim.Scenario) { everyFault(s); s.Journal, s.JournalNode = &out, 7 }), "a journal changes nothing")
	require.Positive(t, out.Len())
	require.NotEqual(t, first.TraceHash, play(t, "amino", func(s *sim.Scenario) { everyFault(s); s.Seed++ }).TraceHash)
}

func TestNodesThatJoinForRealConverge(t *testing.T) {
	t.Parallel()
	r := play(t, "ideal", func(s *sim.Scenario) {
		s.Nodes, s.Clients, s.Join, s.Duration, s.Lookups = 200, 20, true, time.Minute, 200
	})
	require.GreaterOrEqual(t, r.Recall, 0.99)
	require.EqualValues(t, 1, r.Found)
	require.Greater(t, r.Timeline[0].Neighbours, 0.95)
}

func TestTheModelChargesRoundTripsAndHandshakes(t *testing.T) {
	net := network(t, 2, noUpkeep)
	require.Equal(t, 100*time.Millisecond, net.Nodes()[0].GetClosestPeers("key").Latency)
	require.Equal(t, 50*time.Millisecond, net.Nodes()[0].GetClosestPeers("key").Latency)
	net.Nodes()[1].Stop()
	net.Advance(time.Minute)
	require.Equal(t, 5*time.Second, net.Nodes()[0].GetClosestPeers("key").Latency)
}

func TestRecallFallsInAPartitionAndFailsARunThatDemandsIt(t *testing.T) {
	t.Parallel()
	r, err := sim.Run(t.Context(), scenario("partition", func(s *sim.Scenario) { s.Nodes, s.Lookups, s.MinRecall = 100, 300, 0.95 }))
	require.ErrorIs(t, err, sim.ErrFailed)
	require.InDelta(t, 0.5, r.Timeline[10].Recall, 0.15)
	require.EqualValues(t, 1, r.Timeline[29].Recall)
}

func TestABadWorldIsRefusedWithTheField(t *testing.T) {
	_, err := sim.Run(t.Context(), scenario("amino", func(s *sim.Scenario) {
		s.Nodes, s.Loss, s.Faults, s.Attack.Kind = 0, 2, []sim.Fault{{Kind: "flood"}}, "bribe"
	}))
	for _, want := range []string{"Nodes is 0", "Loss is 2: want 0 to 1", `Faults[0].Kind is "flood"`, `Attack.Kind is "bribe"`} {
		require.ErrorContains(t, err, want)
	}
}

func recorded(t *testing.T) []byte {
	var out bytes.Buffer
	net := network(t, 30)
	node := add(t, net, sim.Spec{Journal: &out})
	require.NoError(t, node.StartProviding(keys(30)...))
	net.Nodes()[3].Stop()
	node.PutValue("/v/key", []byte("v1"))
	node.GetValue("/v/key")
	node.FindProviders(sim.Key(1), 3)
	node.FindPeer(net.Nodes()[2])
	net.Advance(time.Second)
	node.Stop()
	return out.Bytes()
}

func TestASimulatedJournalReplaysAndOneThatIsCutOffDoesUpToTheCut(t *testing.T) {
	whole := recorded(t)
	full, err := sim.Replay(bytes.NewReader(whole))
	require.NoError(t, err)
	require.True(t, full.Identical && full.Complete)
	require.Len(t, full.Traces, 4)

	for cut := 1500; cut < len(whole); cut += 997 {
		r, err := sim.Replay(bytes.NewReader(whole[:cut]))
		require.NoError(t, err)
		require.True(t, r.Identical && !r.Complete)
		require.Contains(t, r.Ending, "cut off")

		flipped := bytes.Clone(whole)
		flipped[cut] ^= 0x10
		damaged, err := sim.Replay(bytes.NewReader(flipped))
		require.NoError(t, err)
		require.Equal(t, r.Steps, damaged.Steps)
		require.False(t, damaged.Complete)
	}
	for text, want := range map[string]string{"": "empty", "hello": "not a journal", "kadenza journal 5\n": `version "5"`, string(whole[:100]): "header"} {
		_, err := sim.Replay(bytes.NewReader([]byte(text)))
		require.ErrorContains(t, err, want)
	}
}

func TestReplayNamesTheFirstDifference(t *testing.T) {
	var out bytes.Buffer
	params := core.Params{Self: kadtest.ID(0), Swarm: kadt.LAN(), Config: kadt.DefaultConfig()}
	w := journal.NewWriter(&out, 1<<20, kadtest.Epoch, params)
	w.Step(kadtest.Epoch, &kadt.Event{}, []kadt.Command{{Kind: kadt.Supply}, kadt.NewServe(true)})
	w.Step(kadtest.Epoch+1e9, &kadt.Event{Kind: kadt.Supplied, Peers: []*kadt.Peer{kadtest.Peer(1)}}, nil)
	require.NoError(t, w.Flush())
	r, err := sim.Replay(&out)
	require.NoError(t, err)
	require.False(t, r.Identical)
	require.Contains(t, r.Difference, "step 2, 1s after the start, on Supplied: command 1 is nothing in the journal, and Send request 1 peer "+kadtest.ID(1).String())
}

// A later core may decide differently, but the journal must still be read whole.
func TestAJournalOfEachReleasedVersionIsReadWhole(t *testing.T) {
	for _, name := range []string{"journal-v1", "journal-v1-core2", "journal-v2-core3", "journal-v3-core4"} {
		t.Run(name, func(t *testing.T) { readWhole(t, "testdata/"+name) })
	}
}

func readWhole(t *testing.T, path string) {
	file, err := os.Open(path)
	require.NoError(t, err)
	defer func() { _ = file.Close() }()
	reader, err := journal.NewReader(file)
	require.NoError(t, err)
	kinds := map[kadt.EventKind]int{}
	for step, err := reader.Next(); err == nil; step, err = reader.Next() {
		kinds[step.Event.Kind]++
	}
	require.Equal(t, journal.Closed, reader.Ending)
	require.Equal(t, 4, kinds[kadt.Start])
	require.Positive(t, min(kinds[kadt.Replied], kinds[kadt.Loaded], kinds[kadt.Judged]))
}

func TestTheCallsOfAnEarlierVersionsJournalAreStillDescribed(t *testing.T) {
	data, err := os.ReadFile("testdata/journal-v1")
	require.NoError(t, err)
	r, err := sim.Replay(bytes.NewReader(data))
	require.NoError(t, err)
	require.True(t, r.OtherVersion && r.Complete && !r.Identical)
	require.Len(t, r.Traces, 4)
	put := r.Traces[0]
	require.True(t, put.Kind == kadt.TaskPutValue && put.Returned && put.ResultUnknown)
	confirmed := slices.DeleteFunc(put.Exchanges, func(e sim.Exchange) bool { return e.Request != "PUT_VALUE" || e.Outcome != "replied" })
	require.Len(t, confirmed, 20)
}

func TestALaterVersionsJournalDescribesItsCallsAsItsOwnCoreWould(t *testing.T) {
	data := recorded(t)
	own, err := sim.Replay(bytes.NewReader(data))
	require.NoError(t, err)
	require.False(t, own.OtherVersion)

	// With another seed in its header, our core decides differently too.
	start := len("kadenza journal 1\n")
	size, n := binary.Uvarint(data[start:])
	var header journal.Header
	require.NoError(t, json.Unmarshal(data[start+n+1:start+n+int(size)], &header))
	header.Core++
	header.Seed++
	body, err := json.Marshal(header)
	require.NoError(t, err)
	body = append([]byte{0}, body...)
	frame := binary.BigEndian.AppendUint32(append(binary.AppendUvarint(nil, uint64(len(body))), body...), crc32.ChecksumIEEE(body))

	other, err := sim.Replay(bytes.NewReader(slices.Concat(data[:start], frame, data[start+n+int(size)+crc32.Size:])))
	require.NoError(t, err)
	require.True(t, other.OtherVersion && other.Complete && !other.Identical)
	require.Equal(t, own.Operations, other.Operations)
	for i, want := range own.Traces {
		require.Equal(t, want.Exchanges, other.Traces[i].Exchanges)
		require.Equal(t, fmt.Sprint(want.Result.Err), fmt.Sprint(other.Traces[i].Result.Err))
	}
}

var recordJournal = flag.Bool("record-journal", false, "write the journal of the present core version")

func TestTheCoreVersionChangesWithTheCoresDecisions(t *testing.T) {
	path := fmt.Sprintf("testdata/journal-v4-core%d", journal.CoreVersion)
	if *recordJournal {
		require.NoError(t, os.WriteFile(path, recorded(t), 0o600))
	}
	data, err := os.ReadFile(path)
	require.NoError(t, err, "run this test with -record-journal")
	r, err := sim.Replay(bytes.NewReader(data))
	require.NoError(t, err)
	require.True(t, r.Identical, "raise journal.CoreVersion, and run this test with -record-journal: %s", r.Difference)
}

func keys(n int) (all []string) {
	for i := range n {
		all = append(all, sim.Key(i))
	}
	return all
}
