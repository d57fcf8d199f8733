package interop

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/discovery"
	routingdiscovery "github.com/libp2p/go-libp2p/p2p/discovery/routing"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
)

func (n node) kadenza() *coord.Coordinator { return n.router.(*coord.Coordinator) }

func TestItsServersTakeOurExtensionsForPlainRequests(t *testing.T) {
	onEveryNetwork(t, func(t *testing.T, s *swarm) {
		_, infos := s.servers(theirs)
		we, they, ctx := s.client(ours, infos[0]), s.client(theirs, infos[1]), t.Context()
		dht, name := we.kadenza(), testnet.NewName(t)
		record := name.Record(1, time.Hour)
		require.NoError(t, dht.PutValue(ctx, name.Key, record, coord.Lifetime(time.Hour)))
		require.Equal(t, record, must(they.GetValue(ctx, name.Key)))
		must(dht.Discovery().Advertise(ctx, "api", discovery.TTL(time.Hour)))
		require.Equal(t, we.host.ID(), (<-must(routingdiscovery.NewRoutingDiscovery(they).FindPeers(ctx, "api"))).ID)

		keys := []multihash.Multihash{coord.ServiceCID("api").Hash()}
		for i := range 1000 {
			keys = append(keys, testnet.Content(fmt.Sprint(i)).Hash())
		}
		require.ErrorIs(t, dht.Withdraw(ctx, keys...), coord.ErrCannotWithdraw)
		require.Empty(t, (<-they.FindProvidersAsync(ctx, testnet.Content("0"), 1)).ID, "a withdrawal announces nothing")
		require.Equal(t, record, <-must(dht.WatchValue(ctx, name.Key)))
		require.NoError(t, they.Provide(ctx, coord.ServiceCID("web"), true))
		require.Equal(t, they.host.ID(), (<-must(dht.WatchProviders(ctx, coord.ServiceCID("web")))).Provider.ID)
		exercise(t, we, they, infos)
	})
}

func TestANodesOwnWatchDoesNotBringItBackFromItsServers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &swarm{t, testnet.InMemory(t), kadt.Amino()}
		_, infos := s.servers(theirs)
		dht, content := s.client(ours, infos[0]).kadenza(), coord.ServiceCID("api")
		require.NoError(t, dht.Provide(t.Context(), content, true))
		changes := must(dht.WatchProviders(t.Context(), content))
		require.False(t, (<-changes).Gone)
		require.ErrorIs(t, dht.Withdraw(t.Context(), content.Hash()), coord.ErrCannotWithdraw)
		require.True(t, (<-changes).Gone)
		select {
		case change := <-changes:
			t.Fatal("the watch has gone back:", change)
		case <-time.After(time.Hour):
		}
		require.NoError(t, dht.Provide(t.Context(), content, true))
		require.False(t, (<-changes).Gone)
	})
}

func TestAWithdrawnRecordIsNotRenewedOnItsServersAndAWatchPollsThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &swarm{t, testnet.InMemory(t), kadt.Amino()}
		_, infos := s.servers(ours, ours, theirs)
		provider, watcher, they := s.client(ours, infos[0]), s.client(ours, infos[0]).kadenza(), s.client(theirs, infos[2])
		ctx, cancel := context.WithCancel(t.Context())
		content := coord.ServiceCID("api")
		changes := must(watcher.WatchProviders(ctx, content))
		require.NoError(t, provider.kadenza().StartProviding(ctx, content.Hash()))
		require.False(t, (<-changes).Gone)
		time.Sleep(10 * time.Hour)
		require.NoError(t, provider.kadenza().Withdraw(ctx, content.Hash()), "four of six servers confirm")
		require.True(t, (<-changes).Gone)
		cancel()

		found := func() bool { return (<-they.FindProvidersAsync(t.Context(), content, 1)).ID == provider.host.ID() }
		require.True(t, found(), "its own servers keep the record")
		time.Sleep(38*time.Hour + 10*time.Minute)
		require.False(t, found(), "for 48 hours from the announcement, and not from the withdrawal")
	})
	synctest.Test(t, func(t *testing.T) {
		s := &swarm{t, testnet.InMemory(t), kadt.Amino()}
		_, infos := s.servers(theirs)
		they, name := s.client(theirs, infos[1]), testnet.NewName(t)
		values := must(s.client(ours, infos[0]).kadenza().WatchValue(t.Context(), name.Key))
		for sequence := range uint64(3) {
			record := name.Record(sequence, time.Hour)
			require.NoError(t, they.PutValue(t.Context(), name.Key, record))
			written := time.Now()
			require.Equal(t, record, <-values)
			require.Less(t, time.Since(written), 31*time.Second)
		}
	})
}
