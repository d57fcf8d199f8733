package proptest

import (
	"fmt"
	"slices"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
	"github.com/kadenza-dht/kadenza/sim"
)

// valuesLastTheirLifetime lets the seed pick who comes and goes after a value's writer has left.
//
// The schedule is a series of bursts. In each, any servers arrive and leave, with or without a
// word, but one of each value's closest holders stays. "Long enough" is the pause that follows:
// a departure takes a refresh interval and ProbeAfter to be noticed, and a newcomer's probation
// and the holders' turns take 15 minutes at their longest.
func valuesLastTheirLifetime(t *rapid.T) {
	w := sim.Ideal()
	w.Seed, w.Nodes = rapid.Uint64().Draw(t, "seed"), rapid.IntRange(1, 16).Draw(t, "nodes")
	w.Validators = record.Validators{"v": kadtest.Versions{}}
	cfg := &w.Config
	cfg.BucketSize, cfg.Alpha, cfg.Quorum = rapid.SampledFrom([]int{4, 6, 20}).Draw(t, "k"), 3, 3
	pause, bursts := cfg.RefreshInterval+cfg.ProbeAfter+15*time.Minute, rapid.IntRange(1, 3).Draw(t, "bursts")
	cfg.ValueLifetime, cfg.RepublishInterval = time.Duration(bursts)*(pause+10*time.Minute), time.Minute
	net, err := sim.New(w)
	require.NoError(t, err)

	servers := slices.Clone(net.Nodes())
	// Nodes join through whoever is there, as they would through a name in DNS.
	join := func(spec sim.Spec) *sim.Node {
		spec.Bootstrap = slices.Clone(servers)
		node, err := net.Add(spec)
		require.NoError(t, err)
		return node
	}
	var keys []string
	writer := join(sim.Spec{Mode: kadt.ModeClient})
	first := net.Elapsed()
	for i := range rapid.IntRange(1, 6).Draw(t, "values") {
		keys = append(keys, fmt.Sprint("/v/", i))
		require.NoError(t, writer.PutValue(keys[i], []byte("v1")).Finish().Result.Err)
	}
	last := net.Elapsed()
	writer.Stop()

	readAll := func(want string) {
		reader := join(sim.Spec{Mode: kadt.ModeClient})
		for _, key := range keys {
			// A read would repair what handing on has missed.
			read := reader.Begin(kadt.Task{Kind: kadt.TaskGetValue, Target: kadt.NewTarget(key), Count: 1, ReadOnly: true})
			require.Equal(t, want, string(read.Wait().Result.Value), "%s: %v", key, standing{servers, key})
		}
		reader.Stop()
	}
	for range bursts {
		var staying []*sim.Node
		for _, key := range keys {
			holders := slices.DeleteFunc(net.Closest(key), func(node *sim.Node) bool { return node.Value(key) == nil })
			require.NotEmpty(t, holders, "%s: %v", key, standing{servers, key})
			staying = append(staying, holders[rapid.IntRange(0, len(holders)-1).Draw(t, "stays")])
		}
		for range rapid.IntRange(1, 4).Draw(t, "changes") {
			switch change := rapid.SampledFrom([]string{"arrive", "arrive", "stop", "vanish", "hand over"}).Draw(t, "change"); change {
			case "arrive":
				prefix := rapid.SampledFrom([]string{"", "", "0", "110"}).Draw(t, "prefix")
				for range rapid.IntRange(1, 12).Draw(t, "count") {
					servers = append(servers, join(sim.Spec{Prefix: prefix}))
				}
			default:
				servers = slices.DeleteFunc(servers, func(node *sim.Node) bool {
					leaves := !slices.Contains(staying, node) && rapid.Bool().Draw(t, "leaves")
					if leaves {
						leave(node, change)
					}
					return leaves
				})
			}
			net.Advance(rapid.SampledFrom([]time.Duration{time.Second, 6 * time.Second, time.Minute}).Draw(t, "gap"))
		}
		net.Advance(pause)
		readAll("v1")
	}

	net.Advance(first + cfg.ValueLifetime - time.Minute - net.Elapsed())
	readAll("v1")
	net.Advance(last + cfg.ValueLifetime - net.Elapsed())
	for _, node := range servers {
		for _, key := range keys {
			require.Nil(t, node.Value(key), "a copy has outlived its write")
		}
	}
	readAll("")
	require.NoError(t, net.Err())
}

func leave(node *sim.Node, how string) {
	switch how {
	case "vanish":
		node.SetOffline(true)
	case "hand over":
		node.Begin(kadt.Task{Kind: kadt.TaskHandOver}).Wait()
	}
	node.Stop()
}

// standing describes the servers around a key, for a failure's message.
type standing struct {
	servers []*sim.Node
	key     string
}

func (s standing) String() (text string) {
	for _, node := range s.servers {
		distance := kadt.KeyOf(string(node.ID())).Xor(kadt.KeyOf(s.key))
		text += fmt.Sprintf("\nat %.4s, knowing %d, holding %q", distance, len(node.Status().Table), node.Value(s.key))
	}
	return text
}
