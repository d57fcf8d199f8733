// Package node holds what the command puts around the library: the libp2p host,
// the identity and the data folder.
package node

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
)

// DefaultPort is the one that IPFS nodes use.
const DefaultPort = 4001

// NewHost starts a host with TCP and QUIC, TLS and Noise, Yamux, ping, and
// go-libp2p's resource limits, which scale with the machine. It opens no port on a
// router. If any address cannot be listened on, that is an error.
func NewHost(listen []ma.Multiaddr, options ...libp2p.Option) (host.Host, error) {
	h, err := libp2p.New(append([]libp2p.Option{
		libp2p.NoListenAddrs, libp2p.EnableRelay(), libp2p.Ping(true), libp2p.UserAgent("kadenza"),
		// With port reuse, a second node would share the port without a word.
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()), libp2p.Transport(libp2pquic.NewTransport),
		libp2p.Security(libp2ptls.ID, libp2ptls.New), libp2p.Security(noise.ID, noise.New),
		libp2p.Muxer(yamux.ID, yamux.DefaultTransport),
	}, options...)...)
	if err != nil {
		return nil, err
	}
	for _, addr := range listen {
		if err := h.Network().Listen(addr); err != nil {
			return nil, errors.Join(fmt.Errorf("cannot listen on %s: %w", addr, err), h.Close())
		}
	}
	return h, nil
}

// DefaultListen returns TCP and QUIC on all interfaces: on [DefaultPort], or on
// any port if that is taken.
func DefaultListen() (addrs []ma.Multiaddr, port int) {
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
		addrs = append(addrs, ma.StringCast(fmt.Sprintf("%s/tcp/%d", ip, port)), ma.StringCast(fmt.Sprintf("%s/udp/%d/quic-v1", ip, port)))
	}
	return addrs, port
}

func free(family string, port int) bool {
	stream, err := net.Listen("tcp"+family, fmt.Sprint(":", port))
	if err != nil {
		return false
	}
	defer func() { _ = stream.Close() }()
	packets, err := net.ListenPacket("udp"+family, fmt.Sprint(":", port))
	return err == nil && packets.Close() == nil
}
