// Package testnet gives tests real libp2p hosts: on loopback, or on a network in
// memory that runs inside testing/synctest.
package testnet

import (
	"cmp"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"reflect"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/x/simlibp2p"
	"github.com/marcopolo/simnet"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"
)

// RoundTrip is that of a network from [InMemory].
const RoundTrip = 20 * time.Millisecond

// stockMemory is that of the machine whose limits a stock host has.
const stockMemory = 2 << 30

// Net makes hosts that can reach each other. They are closed when the test ends.
type Net struct {
	tb testing.TB
	// Private gives the next hosts of a network in memory private addresses.
	Private bool
	// Uplink and Downlink, if set, are the next hosts' bits a second.
	Uplink, Downlink int
	// Drop, if set before the first host starts, says which packets in memory are lost. It is called concurrently.
	Drop   func(from, to netip.AddrPort) bool
	memory *simnet.Simnet
	listen string
	count  int
	// down is the set of IP addresses whose link is down.
	down sync.Map
	// meters has a *atomic.Int64 for each IP address whose bytes are counted.
	meters sync.Map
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
	const never = 1000 * time.Hour
	n := &Net{tb: tb}
	// number is -1 for an address whose link is down.
	number := func(addr net.Addr) int {
		udp, _ := addr.(*net.UDPAddr)
		if _, down := n.down.Load(udp.AddrPort().Addr().Unmap()); down {
			return -1
		}
		return int(udp.IP[len(udp.IP)-2])<<8 | int(udp.IP[len(udp.IP)-3])
	}
	n.memory = &simnet.Simnet{
		Logger: slog.New(slog.DiscardHandler),
		LatencyFunc: func(p *simnet.Packet) time.Duration {
			n.meter(p)
			from, to := number(p.From), number(p.To)
			if from < 0 || to < 0 || (n.Drop != nil && n.Drop(addrPort(p.From), addrPort(p.To))) {
				return never
			}
			return delay(from, to)
		},
	}
	n.memory.Start()
	tb.Cleanup(func() {
		time.Sleep(time.Minute) // virtual: QUIC's last timers run out
		n.memory.Close()
	})
	return n
}

func addrPort(addr net.Addr) netip.AddrPort {
	udp, _ := addr.(*net.UDPAddr)
	return netip.AddrPortFrom(udp.AddrPort().Addr().Unmap(), udp.AddrPort().Port())
}

// Meter counts the bytes of the IP packets that a host in memory sends and is sent from now on.
func (n *Net) Meter(h host.Host) *atomic.Int64 {
	bytes := new(atomic.Int64)
	for _, addr := range h.Network().ListenAddresses() {
		ip, _ := netip.AddrFromSlice(addr[0].RawValue())
		n.meters.Store(ip, bytes)
	}
	return bytes
}

func (n *Net) meter(p *simnet.Packet) {
	const headers = 20 + 8 // of IPv4 and UDP
	for _, end := range [...]net.Addr{p.From, p.To} {
		stored, _ := n.meters.Load(addrPort(end).Addr())
		if bytes, metered := stored.(*atomic.Int64); metered {
			bytes.Add(int64(headers + reflect.ValueOf(p).Elem().FieldByName("buf").Len())) // simnet does not export it
		}
	}
}

// SetOffline takes down the link of a host in memory, or brings it back.
func (n *Net) SetOffline(h host.Host, offline bool) {
	for _, addr := range h.Network().ListenAddresses() {
		ip, _ := netip.AddrFromSlice(addr[0].RawValue())
		if offline {
			n.down.Store(ip, true)
		} else {
			n.down.Delete(ip)
		}
	}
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

// Host starts a stock host: what libp2p.New makes on a machine of 2 GiB, with its
// resource manager, connection manager and black-hole detectors. Only the transports
// differ, so that nothing leaves the test. The options may replace any of that.
func (n *Net) Host(options ...libp2p.Option) host.Host {
	n.tb.Helper()
	if n.memory == nil {
		return n.start(append(options, libp2p.ListenAddrStrings(n.listen), libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport())))
	}
	return n.HostAt([]ma.Multiaddr{n.Addr()}, options...)
}

// HostAt starts a stock host in memory, at addresses from [Net.Addr].
func (n *Net) HostAt(addrs []ma.Multiaddr, options ...libp2p.Option) host.Host {
	n.tb.Helper()
	link := func(bits int) simnet.LinkSettings {
		return simnet.LinkSettings{BitsPerSecond: cmp.Or(bits, 1000*simlibp2p.OneMbps)}
	}
	return n.start(append(options,
		libp2p.ListenAddrs(addrs...),
		simlibp2p.QUICSimnet(n.memory, simnet.NodeBiDiLinkSettings{Downlink: link(n.Downlink), Uplink: link(n.Uplink)}),
	))
}

// Unlimited switches off a host's resource manager and black-hole detector. Say why
// where it is used.
func Unlimited() libp2p.Option {
	return libp2p.ChainOptions(libp2p.ResourceManager(&network.NullResourceManager{}), libp2p.UDPBlackHoleSuccessCounter(nil))
}

// stockLimits gives a host that has no resource manager go-libp2p's default one, which
// is scaled to an eighth of the machine's memory.
func stockLimits(cfg *libp2p.Config) error {
	const descriptors = 512 // half of the usual limit of a process
	if cfg.ResourceManager != nil {
		return nil
	}
	limits := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&limits)
	manager, err := rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.Scale(stockMemory/8, descriptors)), rcmgr.WithMetricsDisabled())
	cfg.ResourceManager = manager
	return err
}

func (n *Net) start(options []libp2p.Option) host.Host {
	h, err := libp2p.New(append(options, libp2p.Transport(libp2pquic.NewTransport), libp2p.DisableMetrics(), stockLimits)...)
	require.NoError(n.tb, err)
	n.tb.Cleanup(func() { _ = h.Close() })
	return h
}

// Info returns a host's ID and addresses.
func Info(h host.Host) peer.AddrInfo { return *host.InfoFromHost(h) }

// Bridged returns some addresses among those that go-libp2p's default listeners have on a machine
// with so many Docker bridges, and on loopback. Nothing listens at the others.
func Bridged(addrs []ma.Multiaddr, bridges int) (all []ma.Multiaddr) {
	const certificate = "/certhash/uEiDDq4_xNyDorZBH3TlGazyJdOWSwvo4PUo5YHFMrvDE8g"
	ips := []string{"/ip4/127.0.0.1"} // a dial of IPv6 would give a host in memory a second socket, which simnet cannot take
	for i := range bridges {
		ips = append(ips, fmt.Sprintf("/ip4/172.%d.0.1", 17+i))
	}
	for _, ip := range ips {
		for _, transport := range []string{"/tcp/4001", "/udp/4001/quic-v1", "/udp/4001/webrtc-direct" + certificate, "/udp/4001/quic-v1/webtransport" + certificate + certificate} {
			all = append(all, ma.StringCast(ip+transport))
		}
	}
	return append(all, addrs...)
}
