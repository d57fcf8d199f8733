package sim_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// largeAmino has 15,000 servers with Amino's churn. Those that were there at the start do no
// upkeep, so the dead stay in their tables and their share only grows.
func largeAmino(tb testing.TB) *sim.Network {
	w := sim.Amino()
	w.Nodes, w.NoUpkeep = 15_000, true
	net, err := sim.New(w)
	require.NoError(tb, err)
	return net
}

func inEurope(tb testing.TB, net *sim.Network, config func(*kadt.Config)) *sim.Node {
	return add(tb, net, sim.Spec{Mode: kadt.ModeClient, Region: "Europe", LastMile: 8 * time.Millisecond, ConnectionLimit: 160, Config: config})
}

// sentBy counts a node's requests from now on, those to the dead included.
func sentBy(net *sim.Network, node *sim.Node) *int {
	sent := new(0)
	net.OnStep = func(at *sim.Node, _ kadt.Event, commands []kadt.Command) {
		for i := 0; at == node && i < len(commands); i++ {
			if commands[i].Kind == kadt.Send {
				*sent++
			}
		}
	}
	return sent
}

func BenchmarkOneHopAmongFifteenThousand(b *testing.B) {
	const hours = 3
	for b.Loop() {
		net := largeAmino(b)
		node := inEurope(b, net, oneHop)
		sent := sentBy(net, node)
		net.Advance(10 * time.Minute)
		b.ReportMetric(knownShare(net, node), "known-at-10-min")
		b.ReportMetric(node.Status().Coverage, "coverage-at-10-min")
		net.Advance(20 * time.Minute)
		b.ReportMetric(float64(*sent)/15_000, "requests/server-by-30-min")

		worst, largest := 1.0, 0
		*sent = 0
		for range 6 * hours {
			net.Advance(10 * time.Minute)
			worst, largest = min(worst, knownShare(net, node)), max(largest, node.Status().CacheBytes)
		}
		b.ReportMetric(worst, "known-at-worst")
		b.ReportMetric(float64(*sent)/15_000/hours, "requests/server/hour")
		b.ReportMetric(float64(largest)/(1<<20), "MiB")
		require.NoError(b, net.Err())
	}
}

// Each client settles for ten minutes, and then announces a key every 25 s.
func BenchmarkCacheAmongFifteenThousand(b *testing.B) {
	const calls = 101
	for _, c := range []struct {
		name   string
		config func(*kadt.Config)
	}{{"none", withoutCache}, {"default", nil}, {"one-hop", oneHop}} {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				net := largeAmino(b)
				node := inEurope(b, net, c.config)
				net.Advance(10 * time.Minute)
				b.ReportMetric(knownShare(net, node), "known")
				var recall, requests float64
				median := medianOf(calls, func(i int) time.Duration {
					op := node.Provide(sim.Key(i))
					net.Advance(25*time.Second - op.Latency)
					recall, requests = recall+op.Recall, requests+float64(len(op.Exchanges))
					return op.Latency
				})
				b.ReportMetric(median.Seconds(), "Provide-p50-s")
				b.ReportMetric(recall/calls, "recall")
				b.ReportMetric(requests/calls, "sends/call")
			}
		})
	}
}
