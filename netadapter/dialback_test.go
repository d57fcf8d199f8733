package netadapter

import (
	"fmt"
	"net"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/conngater"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
)

func TestADialBackShowsWhoListensAndLeavesNoConnection(t *testing.T) {
	for name, network := range map[string]func(testing.TB) *testnet.Net{"TCP": testnet.TCP, "QUIC": testnet.QUIC} {
		t.Run(name, func(t *testing.T) { dialsBack(t, network(t)) })
	}
}

func dialsBack(t *testing.T, net *testnet.Net) {
	ours, theirs, stranger := net.Host(), net.Host(), net.Host()
	require.NoError(t, theirs.Connect(t.Context(), testnet.Info(ours)))
	for _, h := range []host.Host{theirs, stranger} {
		h.Network().Notify(&network.NotifyBundle{ConnectedF: func(_ network.Network, c network.Conn) {
			if c.Stat().Direction == network.DirInbound {
				t.Error("a dial back has made a connection")
			}
		}})
	}
	closed, name := ma.StringCast("/ip4/127.0.0.1/tcp/1"), ma.StringCast("/dns4/localhost/tcp/1")
	for i, c := range []struct {
		addrs []ma.Multiaddr
		want  kadt.EventKind
	}{
		{theirs.Addrs(), kadt.Replied},
		{append(stranger.Addrs(), closed, theirs.Addrs()[0]), kadt.Replied},
		{[]ma.Multiaddr{closed, name}, kadt.Replied},
		{append(stranger.Addrs(), closed), kadt.Failed},
		{stranger.Addrs(), kadt.Failed},
		{ours.Addrs(), kadt.Failed},
	} {
		p := kadt.PeerFromInfo(peer.AddrInfo{ID: theirs.ID(), Addrs: c.addrs})
		outcome := New(ours, kadt.LAN()).Send(t.Context(), kadt.Command{Kind: kadt.Send, Peer: p, DialBack: true})
		require.Equal(t, c.want, outcome.Kind, fmt.Sprint(i, outcome.Detail))
	}
}

func TestADialBackThatOurHostWillNotMakeProvesNothing(t *testing.T) {
	gater, err := conngater.NewBasicConnectionGater(nil)
	require.NoError(t, err)
	require.NoError(t, gater.BlockAddr(net.IPv4(127, 0, 0, 1)))
	hosts := testnet.TCP(t)
	ours, p := hosts.Host(libp2p.ConnectionGater(gater)), kadt.PeerFromInfo(testnet.Info(hosts.Host()))
	outcome := New(ours, kadt.LAN()).Send(t.Context(), kadt.Command{Kind: kadt.Send, Peer: p, DialBack: true})
	require.Equal(t, kadt.Failed, outcome.Kind)
	require.Equal(t, kadt.Limited, outcome.Cause)
}
