package sim_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

func TestBothEndsHearOfAConnectionAndOfItsEnd(t *testing.T) {
	net := network(t, 2, noUpkeep)
	type seen struct {
		node       *sim.Node
		kind       kadt.EventKind
		openedByUs bool
	}
	var events []seen
	net.OnStep = func(node *sim.Node, ev kadt.Event, _ []kadt.Command) {
		if ev.Kind == kadt.Connected || ev.Kind == kadt.Disconnected {
			events = append(events, seen{node, ev.Kind, ev.OpenedByUs()})
		}
	}
	dialler, dialled := net.Nodes()[0], net.Nodes()[1]
	first := dialler.GetClosestPeers("key")
	require.Less(t, dialled.GetClosestPeers("key").Latency, first.Latency, "the other end needs no handshake")
	dialler.Move()
	net.Advance(0)
	require.Equal(t, []seen{
		{dialler, kadt.Connected, true}, {dialled, kadt.Connected, false},
		{dialler, kadt.Disconnected, false}, {dialled, kadt.Disconnected, false},
	}, events)
}

func TestTheDialledSideHearsAgainOfANodeThatHasRestarted(t *testing.T) {
	for _, unnoticed := range []bool{false, true} {
		net := network(t, 1)
		dialled, dialler := net.Nodes()[0], add(t, net, sim.Spec{Mode: kadt.ModeClient})
		net.Advance(time.Second)
		var kinds []kadt.EventKind
		net.OnStep = func(node *sim.Node, ev kadt.Event, _ []kadt.Command) {
			if node == dialled && ev.Peer != nil && ev.Kind != kadt.Heard {
				kinds = append(kinds, ev.Kind)
			}
		}
		dialler.SetOffline(unnoticed)
		dialler.Stop()
		dialler.SetOffline(false)
		dialler.Start()
		net.Advance(time.Second)
		require.Equal(t, []kadt.EventKind{kadt.Disconnected, kadt.Connected, kadt.Identified}, kinds)
	}
}

func TestAProviderThatMovesAnnouncesItsKeysAgain(t *testing.T) {
	net := network(t, 50)
	provider := add(t, net, sim.Spec{Mode: kadt.ModeClient})
	require.NoError(t, provider.StartProviding(sim.Key(0)))
	net.Advance(time.Minute)
	holder := net.Closest(sim.Key(0))[0]
	before := holder.Providers(sim.Key(0))[0].Addrs()

	provider.Move()
	net.Advance(10 * time.Second)
	after := holder.Providers(sim.Key(0))[0].Addrs()
	require.Len(t, after, 1)
	require.NotEqual(t, before, after)
}

func TestAServerThatHasMovedIsNotReachedAtItsOldAddress(t *testing.T) {
	net := network(t, 2, noUpkeep)
	require.Len(t, net.Nodes()[0].Status().Table, 1)
	net.Nodes()[1].Move()
	require.ErrorIs(t, net.Nodes()[0].GetClosestPeers("key").Result.Err, kadt.ErrNoPeers)
}

func TestAWriteThatOnlyAttackersTookHasNoRecall(t *testing.T) {
	net := network(t, 300, noUpkeep, func(w *sim.World) {
		w.Attack = sim.Attack{Kind: sim.Censor, Keys: 1, Identities: 45}
	})
	undefended := add(t, net, sim.Spec{Config: func(c *kadt.Config) { c.RegionDefence = false }}) // to be fooled
	defended := add(t, net, sim.Spec{})
	net.Advance(time.Minute)

	write := undefended.Provide(sim.Key(0)).Finish()
	require.NoError(t, write.Result.Err)
	require.Zero(t, write.Recall)
	require.Zero(t, undefended.GetClosestPeers(sim.Key(0)).Recall)
	require.Greater(t, defended.Provide(sim.Key(0)).Finish().Recall, 0.5)
}
