// Package node holds what the command puts around the library: the libp2p host,
// the identity and the data folder.
package node

import (
	"errors"
	"fmt"
	"net"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/pnet"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	webrtc "github.com/libp2p/go-libp2p/p2p/transport/webrtc"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	webtransport "github.com/libp2p/go-libp2p/p2p/transport/webtransport"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// DefaultPort is the one that IPFS nodes use.
const DefaultPort = 4001

// Version is that of the module from which the command was built.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

// NewHost starts a host with TCP, WebSocket, QUIC, WebTransport and WebRTC, TLS and Noise, Yamux and
// ping. It opens no port on a router. If any address cannot be listened on, that is an error.
//
// With a swarm key it talks only to hosts that have the same, and has nothing over UDP, which
// cannot use one.
func NewHost(listen []ma.Multiaddr, swarmKey pnet.PSK, limits Limits, options ...libp2p.Option) (host.Host, error) {
	sealOrUDP := libp2p.ChainOptions(libp2p.Transport(libp2pquic.NewTransport), libp2p.Transport(webtransport.New), libp2p.Transport(webrtc.New))
	if swarmKey != nil {
		sealOrUDP = libp2p.PrivateNetwork(swarmKey)
	}
	h, err := libp2p.New(append([]libp2p.Option{
		libp2p.NoListenAddrs, libp2p.EnableRelay(), libp2p.Ping(true), libp2p.UserAgent("kadenza/" + Version()), limits.apply,
		// TCP dials from the port that it listens on. Only so do peers see the public address
		// of a node behind NAT, and tell it.
		libp2p.Transport(tcp.NewTCPTransport), libp2p.Transport(websocket.New), sealOrUDP,
		libp2p.Security(libp2ptls.ID, libp2ptls.New), libp2p.Security(noise.ID, noise.New),
		libp2p.Muxer(yamux.ID, yamux.DefaultTransport),
	}, options...)...)
	if err != nil {
		return nil, err
	}
	// WebRTC can share a port with QUIC, if that has it first.
	isWebRTC := func(addr ma.Multiaddr) int { return strings.Count(addr.String(), "/webrtc-direct") }
	listen = slices.SortedStableFunc(slices.Values(listen), func(a, b ma.Multiaddr) int { return isWebRTC(a) - isWebRTC(b) })
	for _, addr := range listen {
		own, err := unshared(addr)
		if err == nil {
			err = h.Network().Listen(own)
		}
		if err != nil {
			return nil, errors.Join(fmt.Errorf("cannot listen on %s: %w", addr, err), h.Close())
		}
	}
	return h, nil
}

// unshared fails if a TCP address is in use, and picks its port if that is 0. A socket that
// reuses its port would share one with another node without a word.
func unshared(addr ma.Multiaddr) (ma.Multiaddr, error) {
	if len(addr) != 2 || addr[1].Code() != ma.P_TCP {
		return addr, nil
	}
	probe, err := manet.Listen(addr)
	if err != nil {
		return nil, err
	}
	return probe.Multiaddr(), probe.Close()
}

// DefaultListen returns TCP, and QUIC if wanted, on all interfaces: on [DefaultPort], or on
// any port if that is taken.
func DefaultListen(quic bool) (addrs []ma.Multiaddr, port int) {
	families := []string{"4"}
	if free("6", 0) {
		families = append(families, "6")
	}
	port = DefaultPort
	if slices.ContainsFunc(families, func(family string) bool { return !free(family, port) }) {
		port = 0
	}
	for _, family := range families {
		ip := map[string]string{"4": "/ip4/0.0.0.0", "6": "/ip6/::"}[family]
		addrs = append(addrs, ma.StringCast(fmt.Sprintf("%s/tcp/%d", ip, port)))
		if quic {
			addrs = append(addrs, ma.StringCast(fmt.Sprintf("%s/udp/%d/quic-v1", ip, port)))
		}
	}
	return addrs, port
}

func free(family string, port int) bool {
	stream, err := net.Listen("tcp"+family, ":"+strconv.Itoa(port))
	if err != nil {
		return false
	}
	defer func() { _ = stream.Close() }()
	packets, err := net.ListenPacket("udp"+family, ":"+strconv.Itoa(port))
	return err == nil && packets.Close() == nil
}
