// Package testnet gives tests real libp2p hosts: on loopback, or on a network in
// memory that runs inside testing/synctest.
package testnet

import (
	"fmt"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/x/simlibp2p"
	"github.com/marcopolo/simnet"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"
)

// RoundTrip is that of a network from [InMemory].
const RoundTrip = 20 * time.Millisecond

// Net makes hosts that can reach each other. They are closed when the test ends.
type Net struct {
	tb testing.TB
	// Private gives the next hosts of a network in memory private addresses.
	Private bool
	memory  *simnet.Simnet
	listen  string
	count   int
}

// TCP returns a network on loopback.
func TCP(tb testing.TB) *Net { return &Net{tb: tb, listen: "/ip4/127.0.0.1/tcp/0"} }

// QUIC returns a network on loopback.
func QUIC(tb testing.TB) *Net { return &Net{tb: tb, listen: "/ip4/127.0.0.1/udp/0/quic-v1"} }

// InMemory returns a network that no packet leaves. Its hosts have QUIC alone.
func InMemory(tb testing.TB) *Net {
	return WithLatency(tb, func(_, _ int) time.Duration { return RoundTrip / 2 })
}

// WithLatency is [InMemory] with the one-way delay between any two addresses,
// which are numbered from 0 in the order in which they are made.
func WithLatency(tb testing.TB, delay func(from, to int) time.Duration) *Net {
	number := func(addr net.Addr) int {
		udp, _ := addr.(*net.UDPAddr)
		ip := udp.IP.To4()
		return int(ip[2])<<8 | int(ip[1])
	}
	n := &Net{tb: tb, memory: &simnet.Simnet{
		Logger:      slog.New(slog.DiscardHandler),
		LatencyFunc: func(p *simnet.Packet) time.Duration { return delay(number(p.From), number(p.To)) },
	}}
	n.memory.Start()
	tb.Cleanup(func() {
		time.Sleep(time.Minute) // virtual: QUIC's last timers run out
		n.memory.Close()
	})
	return n
}

// Addr returns a new address in memory, in a /16 of its own. Nothing listens there.
func (n *Net) Addr() ma.Multiaddr {
	first := 74 + n.count/256
	if n.Private {
		first = 10
	}
	n.count++
	return ma.StringCast(fmt.Sprintf("/ip4/%d.%d.%d.1/udp/4001/quic-v1", first, (n.count-1)%256, (n.count-1)/256))
}

// Host starts a host.
func (n *Net) Host(options ...libp2p.Option) host.Host {
	n.tb.Helper()
	if n.memory == nil {
		return n.start(append(options, libp2p.ListenAddrStrings(n.listen), libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport())))
	}
	return n.HostAt([]ma.Multiaddr{n.Addr()}, options...)
}

// HostAt starts a host in memory, at addresses from [Net.Addr].
func (n *Net) HostAt(addrs []ma.Multiaddr, options ...libp2p.Option) host.Host {
	n.tb.Helper()
	link := simnet.LinkSettings{BitsPerSecond: 1000 * simlibp2p.OneMbps}
	return n.start(append(options,
		libp2p.ListenAddrs(addrs...),
		simlibp2p.QUICSimnet(n.memory, simnet.NodeBiDiLinkSettings{Downlink: link, Uplink: link}),
	))
}

func (n *Net) start(options []libp2p.Option) host.Host {
	h, err := libp2p.New(append(options,
		libp2p.Transport(libp2pquic.NewTransport), libp2p.DisableIdentifyAddressDiscovery(), libp2p.DisableMetrics(),
		libp2p.ResourceManager(&network.NullResourceManager{}), libp2p.UDPBlackHoleSuccessCounter(nil),
	)...)
	require.NoError(n.tb, err)
	n.tb.Cleanup(func() { _ = h.Close() })
	return h
}

// Info returns a host's ID and addresses.
func Info(h host.Host) peer.AddrInfo { return *host.InfoFromHost(h) }
