package compare

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"time"

	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// stockConnections is the limit of a stock host on a machine of 2 GiB.
const stockConnections = 160

// simulate plays one trial in several worlds of the model, since that is cheap and
// the median of one trial is noisy.
func simulate(t *testing.T, model sim.World, operation string, count int) (seconds []float64, requests float64) {
	worlds := sized(1, 10)
	for range worlds {
		model.Seed++
		times, each := simulateOne(t, model, operation, count)
		seconds, requests = append(seconds, times...), requests+each/float64(worlds)
	}
	return seconds, requests
}

// simulateOne counts the requests that reached a server, as on the real stack.
func simulateOne(t *testing.T, model sim.World, operation string, count int) (seconds []float64, requests float64) {
	net, err := sim.New(model)
	require.NoError(t, err)
	servers, names := net.Nodes(), make([]*testnet.Name, count)
	for i := range names {
		names[i] = testnet.NewName(t)
		switch operation {
		case "GetValue":
			servers[i].PutValue(names[i].Key, names[i].Record(1, 24*time.Hour)).Finish()
		case "First provider":
			servers[i].Provide(sim.Key(i)).Finish()
		}
	}
	client, err := net.Add(sim.Spec{Mode: kadt.ModeClient, Region: model.Regions[*region].Name, LastMile: model.LastMile, ConnectionLimit: stockConnections})
	require.NoError(t, err)
	net.Advance(settling)
	for _, server := range servers {
		server.Intercept(func(from *sim.Node, _ *kadt.Message) sim.Fate {
			if from == client {
				requests++
			}
			return sim.Fate{}
		})
	}
	for i, name := range names {
		op := map[string]func() *sim.Op{
			"GetClosestPeers": func() *sim.Op { return client.GetClosestPeers(sim.Key(i)) },
			"Provide":         func() *sim.Op { return client.Provide(sim.Key(i)) },
			"PutValue":        func() *sim.Op { return client.PutValue(name.Key, name.Record(1, 24*time.Hour)) },
			"GetValue":        func() *sim.Op { return client.GetValue(name.Key) },
			"First provider":  func() *sim.Op { return client.FindProviders(sim.Key(i), 1) },
			"FindPeer":        func() *sim.Op { return client.FindPeer(net.Closest(fmt.Sprint(i))[0]) },
		}[operation]()
		require.NoError(t, op.Result.Err)
		seconds = append(seconds, op.Latency.Seconds())
		net.Advance(pace - op.Latency)
	}
	return seconds, requests / float64(count)
}
