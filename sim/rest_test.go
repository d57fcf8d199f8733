package sim_test

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// requestsOf counts what some node sends from now on.
func requestsOf(net *sim.Network, of *sim.Node) (requests *int) {
	requests = new(int)
	net.OnStep = func(node *sim.Node, _ kadt.Event, commands []kadt.Command) {
		for _, cmd := range commands {
			if node == of && cmd.Kind == kadt.Send {
				*requests++
			}
		}
	}
	return requests
}

func TestAServerInAStableSwarmSendsAQuarterLess(t *testing.T) {
	var sent [2]int
	for i, always := range []bool{false, true} {
		net := network(t, 100, func(w *sim.World) { w.Config.AlwaysRefresh = always })
		net.Advance(time.Hour)
		requests := requestsOf(net, net.Nodes()[10])
		net.Advance(4 * time.Hour)
		sent[i] = *requests
	}
	t.Log(sent)
	require.Less(t, float64(sent[0]), 0.75*float64(sent[1]))
}

func TestAClientAtRestStillRepublishes(t *testing.T) {
	net := network(t, 60, func(w *sim.World) {
		w.Config.ProviderLifetime, w.Config.ValueLifetime, w.Config.RepublishInterval = 2*time.Hour, 2*time.Hour, time.Hour
	})
	client := add(t, net, sim.Spec{Mode: kadt.ModeClient})
	require.NoError(t, client.StartProviding(keys(10)...))
	net.Advance(5 * time.Hour)
	require.True(t, client.Status().Resting)
	for _, key := range keys(10) {
		require.Len(t, net.Closest(key)[0].Providers(key), 1)
	}
}

func TestAClientThatHasRestedWhileAllServersWereReplacedWorksAtOnce(t *testing.T) {
	net := network(t, 60)
	old := slices.Clone(net.Nodes())
	client, newest := add(t, net, sim.Spec{Mode: kadt.ModeClient}), old[len(old)-1]
	net.Advance(time.Hour)
	for _, server := range old {
		newest = add(t, net, sim.Spec{Bootstrap: []*sim.Node{newest}})
		net.Advance(5 * time.Minute)
		server.Stop()
	}
	net.Advance(time.Hour)
	require.True(t, client.Status().Resting)
	op := client.Provide(sim.Key(0)).Finish()
	require.NoError(t, op.Result.Err)
	require.InDelta(t, 1, op.Recall, 0)
	require.Less(t, op.Latency, time.Second)
}
