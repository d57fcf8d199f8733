package sim_test

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

func provideMany(node *sim.Node, count int) *sim.Op {
	var items []kadt.Item
	for _, key := range keys(count) {
		items = append(items, kadt.Item{Target: kadt.NewTarget(key)})
	}
	slices.SortFunc(items, func(a, b kadt.Item) int { return a.Target.Key.Compare(b.Target.Key) })
	return node.Begin(kadt.Task{Kind: kadt.TaskProvideMany, Items: items})
}

func TestTheWritesOfABatchEndWhenItIsCanceled(t *testing.T) {
	t.Parallel()
	net := network(t, 1000, noUpkeep)
	batch := provideMany(settled(t, net, nil), 4000)
	net.Advance(2 * time.Second)
	require.False(t, batch.Returned)
	batch.Cancel()
	require.ErrorIs(t, batch.Wait().Result.Err, kadt.ErrCanceled)
	sent := traffic(net)
	net.Advance(time.Minute)
	require.Zero(t, sent[kadt.AddProvider])
}

func TestTheWritesOfABatchCountAgainstMaxOperations(t *testing.T) {
	t.Parallel()
	for _, limit := range []int{1, 3} {
		net := network(t, 500, noUpkeep)
		node := settled(t, net, func(c *kadt.Config) { c.MaxOperations = limit })
		writes := map[*kadt.Task]bool{}
		net.OnStep = func(from *sim.Node, _ kadt.Event, commands []kadt.Command) {
			for _, cmd := range commands {
				if from == node && cmd.Kind == kadt.Send && cmd.Task != nil && cmd.Task.Kind == kadt.TaskPublish {
					writes[cmd.Task] = true
				}
			}
		}
		batch := provideMany(node, 400)
		net.Advance(roundTrip)
		require.Len(t, writes, limit)
		require.ErrorIs(t, node.GetClosestPeers("key").Result.Err, kadt.ErrBusy)
		require.NoError(t, batch.Finish().Result.Err, "the others wait for their turn")
		require.EqualValues(t, 1, reach(net, keys(400)))
	}
}
