package kadt_test

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

func ExampleKeyOf() {
	content := cid.MustParse("bafybeihfg3d7rdltd43u3tfvncx7n5loqofbsobojcadtmokrljfthuc7y")
	fmt.Println(kadt.KeyOf(string(content.Hash())))
	// Output: d623250f3f660ab4c3a53d3c97b3f6a0194c548053488d093520206248253bcb
}

func TestPeerKeysMatchTheSpecification(t *testing.T) {
	for text, want := range map[string]string{
		"12D3KooWLU2znyJMtDiHArqAGbZn8CgUGp92kxDBtefftEEaHSZS": "e43d28f0996557c0d5571d75c62a57a59d7ac1d30a51ecedcdb9d5e4afa56100",
		"12D3KooWKudojFn6pff7Kah2Mkem3jtFfcntpG9X3QBNiggsYxK2": "cf17fd5b0687074824db75f3e2cf1e8391a7498f489acb3c4eddb312756d8b6c",
	} {
		id, err := peer.Decode(text)
		require.NoError(t, err)
		require.Equal(t, want, kadt.NewPeer(id).Key().String())
	}
}

func TestTargetUnderFindsAPeerIDWithBoundedWork(t *testing.T) {
	const head = 0xbeef << 48
	for n := range 17 {
		target, ok := kadt.TargetUnder(head, n, 7)
		require.True(t, ok)
		require.Equal(t, kadt.KeyOf(target.Preimage), target.Key)
		require.Zero(t, (target.Key.Head()^head)>>(64-n))
		_, err := peer.IDFromBytes([]byte(target.Preimage))
		require.NoError(t, err)
	}
	_, ok := kadt.TargetUnder(head, 17, 7)
	require.False(t, ok)
}

func TestEachSwarmKeepsItsOwnAddresses(t *testing.T) {
	const (
		public, private, loopback = "/ip4/74.1.2.3/tcp/1", "/ip4/192.168.1.2/tcp/1", "/ip6/::1/tcp/1"
		relayed                   = public + "/p2p/12D3KooWLU2znyJMtDiHArqAGbZn8CgUGp92kxDBtefftEEaHSZS/p2p-circuit"
	)
	at := func(addrs ...string) *kadt.Peer { return kadtest.At(kadtest.Peer(1), addrs...) }
	all := at(public, private, loopback, relayed)

	require.Equal(t, at(public), kadt.Amino().Direct(all))
	require.Equal(t, at(public, relayed), kadt.Amino().Reachable(all))
	require.Nil(t, kadt.Amino().Direct(at(relayed, private)))
	require.Equal(t, at(private, loopback), kadt.LAN().Direct(all))
	require.Equal(t, at(private, loopback), kadt.LAN().Reachable(all))
	require.Same(t, all, kadt.Private("/p").Direct(all))
	require.Nil(t, kadt.Private("/p").Direct(at()))
}

func TestOverlayAndClusterAddressesAreLocal(t *testing.T) {
	for addr, local := range map[string]bool{
		"/ip6/201:1:2::3/tcp/1": true, "/ip6/300::1/tcp/1": true, "/ip4/198.18.0.1/tcp/1": true, "/dns4/printer.local/tcp/1": true,
		"/ip4/0.0.0.0/tcp/1": false, "/ip4/224.0.0.1/tcp/1": false, "/ip6/2606:4700::1/tcp/1": false, "/dns4/example.com/tcp/1": false,
	} {
		require.Equal(t, local, kadt.LAN().Allows(kadtest.Addr(addr)), addr)
		require.False(t, local && kadt.Amino().Allows(kadtest.Addr(addr)), addr)
	}
}

func TestAddressGroups(t *testing.T) {
	groups := func(a, b string) int { return len(kadtest.At(kadtest.Peer(1), a, b).Groups()) }
	require.Equal(t, 1, groups("/ip4/74.1.2.3/tcp/1", "/ip4/74.1.200.9/udp/2/quic-v1"), "one /16")
	require.Equal(t, 2, groups("/ip4/74.1.2.3/tcp/1", "/ip4/74.2.2.3/tcp/1"))
	require.Equal(t, 1, groups("/ip4/17.1.2.3/tcp/1", "/ip4/17.2.2.3/tcp/1"), "one legacy /8")
	require.Equal(t, 1, groups("/ip6/2001:4860:4860::1/tcp/1", "/ip6/2607:f8b0:4005::1/tcp/1"), "one autonomous system")
	require.Equal(t, 2, groups("/ip6/2001:4860:4860::1/tcp/1", "/ip6/2606:4700:4700::1/tcp/1"))
	require.Equal(t, 0, groups("/ip4/10.1.2.3/tcp/1", "/ip4/127.0.0.1/tcp/1"))
}

func TestAPeerHoldsACappedSetWithTheNewestFirst(t *testing.T) {
	p := kadtest.Peer(1)
	for port := range 50 {
		p = p.Merge(kadtest.At(p, fmt.Sprint("/ip4/74.1.2.3/tcp/", port)))
	}
	require.Len(t, p.Addrs(), kadt.MaxAddrs)
	require.Equal(t, "/ip4/74.1.2.3/tcp/49", p.Info().Addrs[0].String())
	require.Same(t, p, p.Merge(kadtest.At(p, "/ip4/74.1.2.3/tcp/40")))
}

func TestBadAddressesAreRefused(t *testing.T) {
	for _, raw := range []string{"", "\x04\x01", "\xff\xff\xff", strings.Repeat("\x06\x00\x01", 200)} {
		_, err := kadt.ParseAddr([]byte(raw))
		require.Error(t, err)
	}
}

func TestEveryNumberOfTheConfigurationIsChecked(t *testing.T) {
	require.NoError(t, kadt.DefaultConfig().Validate())
	for field := range reflect.TypeFor[kadt.Config]().Fields() {
		if cfg := kadt.DefaultConfig(); field.Type.Kind() != reflect.Bool {
			reflect.ValueOf(&cfg).Elem().FieldByIndex(field.Index).SetInt(-1)
			require.ErrorContains(t, cfg.Validate(), field.Name+" is -1")
		}
	}
}

func TestARepublishIntervalAboveTheLifetimeIsRefused(t *testing.T) {
	cfg := kadt.DefaultConfig()
	cfg.ProviderLifetime = 10 * time.Minute
	require.ErrorContains(t, cfg.Validate(), "RepublishInterval is 22h0m0s: want less than")
	cfg.RepublishInterval = 4 * time.Minute
	require.NoError(t, cfg.Validate())
}

func TestAPeerWithTooManyAddressesKeepsThoseOfUseToTheMost(t *testing.T) {
	const public = "/ip4/200.1.2.3/tcp/1"
	addrs := []string{"/ip4/127.0.0.1/tcp/1", "/dns4/localhost/tcp/1"}
	for i := range 300 {
		addrs = append(addrs, fmt.Sprintf("/ip4/10.0.0.1/tcp/%d", i))
	}
	at := func(addrs ...string) *kadt.Peer { return kadtest.At(kadtest.Peer(1), addrs...) }
	p := at(append(addrs, public+"/p2p/"+kadtest.ID(1).String())...)
	require.Equal(t, at(append([]string{public}, addrs[2:kadt.MaxAddrs+1]...)...), p)
	require.Equal(t, at(public), p.Across(kadt.Internet))
	require.Equal(t, at(addrs[2]), at(addrs[:3]...).Across(kadt.SameNetwork))
}

func TestAPublicSwarmHasAminosRulesButNotItsRecords(t *testing.T) {
	public, amino := kadt.Public("/myapp/kad/1.0.0"), kadt.Amino()
	require.True(t, amino.IsIPFS())
	require.False(t, public.IsIPFS())
	amino.Protocol, amino.RecordsFollow = public.Protocol, true
	require.Equal(t, amino, public)
}
