package netadapter

import (
	"context"
	"errors"
	"net"
	"slices"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/kadenza-dht/kadenza/kadt"
)

var errOutOfScope = errors.New("the connection leaves the local network")

// inScope reports whether a connection may carry the swarm's traffic. Public servers
// offer the LAN protocol too and state private addresses, so what a peer says does not
// show that it is local. The connection does.
func (a *Adapter) inScope(conn network.Conn) bool {
	if a.swarm.Scope != kadt.ScopeLocal {
		return true
	}
	remote := conn.RemoteMultiaddr()
	if addr, err := kadt.ParseAddr(remote.Bytes()); err == nil && a.swarm.Allows(addr) {
		return true
	}
	return slices.ContainsFunc(a.host.Addrs(), func(own ma.Multiaddr) bool { return sameLink(directIP(own), directIP(remote)) })
}

// directIP returns nil for an address that is relayed or has no IP.
func directIP(addr ma.Multiaddr) net.IP {
	if slices.ContainsFunc(addr, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT }) {
		return nil
	}
	ip, _ := manet.ToIP(addr)
	return ip
}

// sameLink reports whether a public IP address belongs to a neighbour of ours: it is
// our own router's, or lies in our own IPv6 /64.
func sameLink(ownIP, ip net.IP) bool {
	if ownIP == nil || ip == nil {
		return false
	}
	if ip.To4() != nil || ownIP.To4() != nil {
		return ownIP.Equal(ip)
	}
	link := net.CIDRMask(64, 128)
	return ownIP.Mask(link).Equal(ip.Mask(link))
}

// connInScope returns a connection to a peer that is in scope, or nil.
func (a *Adapter) connInScope(id peer.ID) network.Conn {
	for _, conn := range a.host.Network().ConnsToPeer(id) {
		if a.inScope(conn) {
			return conn
		}
	}
	return nil
}

// redialInScope replaces a connection of ours that left the local network with one that
// does not, or returns nil. The host dials all addresses of a peer and keeps the first
// to answer, which for a neighbour with a public address may be that one.
func (a *Adapter) redialInScope(ctx context.Context, p *kadt.Peer) network.Conn {
	id := p.ID()
	s, ok := a.host.Network().(*swarm.Swarm)
	if !ok || a.swarm.Direct(p) == nil || !a.closeUnused(id, a.dialed.opened(id)) {
		return nil
	}
	// Backing off from an address is the one way to keep the host from dialling it.
	defer s.Backoff().Clear(id)
	for _, m := range a.host.Peerstore().Addrs(id) {
		if addr, err := kadt.ParseAddr(m.Bytes()); err != nil || !a.swarm.Allows(addr) {
			s.Backoff().AddBackoff(id, m)
		}
	}
	_, _ = a.dial(ctx, &kadt.Command{Peer: p})
	return a.connInScope(id)
}
