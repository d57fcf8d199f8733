package netadapter

import (
	"context"
	"errors"
	"net"
	"slices"
	"time"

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
	return a.localityOf(conn) != kadt.Internet && directIP(remote) != nil
}

// localityOf says how near the far end of a connection is. A relayed one is as near as its relay.
func (a *Adapter) localityOf(conn network.Conn) kadt.Locality {
	remote := conn.RemoteMultiaddr()
	addr, _ := kadt.ParseAddr(remote.Bytes()) // the zero Addr rules nothing out
	locality, ip := addr.Locality(), directIP(remote)
	if locality == kadt.SameMachine || ip == nil {
		return locality
	}
	own := a.own.Load()
	switch {
	case ip.Equal(directIP(conn.LocalMultiaddr())), slices.ContainsFunc(own.interfaces, ip.Equal):
		return kadt.SameMachine
	case slices.ContainsFunc(own.stated, func(ownIP net.IP) bool { return sameLink(ownIP, ip) }), a.remotes.of(conn.RemotePeer()).inside:
		return kadt.SameNetwork
	default:
		return locality
	}
}

// nearness is the locality of a stream's connection, and what that was worked out from.
type nearness struct {
	locality   kadt.Locality
	own        *ownIPs
	identified bool
}

// localityNow is [Adapter.localityOf] for a stream, which may outlast identify or a move of ours.
func (a *Adapter) localityNow(n *nearness, conn network.Conn) kadt.Locality {
	if own := a.own.Load(); !n.identified || n.own != own {
		n.own, n.identified = own, a.remotes.of(conn.RemotePeer()).identity != nil
		n.locality = a.localityOf(conn)
	}
	return n.locality
}

// seesUsInside reports whether a peer has seen us come from a private address of our own. No NAT is
// between us then, so it is in our network although we have dialled a public address of it. A LAN does
// not go by that, since it is only the peer's word.
func (a *Adapter) seesUsInside(conn network.Conn, observed ma.Multiaddr) bool {
	ip := directIP(observed)
	if a.swarm.Scope != kadt.ScopeAny || ip == nil || !manet.IsPrivateAddr(observed) {
		return false
	}
	return ip.Equal(directIP(conn.LocalMultiaddr())) || slices.ContainsFunc(a.own.Load().interfaces, ip.Equal)
}

// decodeReply reads a frame. If that leaves a peer without an address, and the server is still to say
// where it sees us, it waits a moment for that. Identify takes as long as a first request does.
func (a *Adapter) decodeReply(s *stream, frame []byte, reply *kadt.Message) error {
	const step, patience = 2 * time.Millisecond, 250 * time.Millisecond
	conn := s.Conn()
	locality := a.localityNow(&s.nearness, conn)
	err := a.decoder.decode(frame, locality, reply)
	bare := func(p *kadt.Peer) bool { return len(p.Addrs()) == 0 }
	mayHaveLost := a.swarm.Scope == kadt.ScopeAny && locality == kadt.Internet && slices.ContainsFunc(reply.Closer, bare)
	if err != nil || !mayHaveLost {
		return err
	}
	for waited := time.Duration(0); waited < patience && a.remotes.of(conn.RemotePeer()).identity == nil && a.life.Err() == nil; waited += step {
		time.Sleep(step)
	}
	return a.decoder.decode(frame, a.localityNow(&s.nearness, conn), reply)
}

// nearest returns the nearest locality of all connections to the peer of one.
func (a *Adapter) nearest(conn network.Conn) kadt.Locality {
	locality := a.localityOf(conn)
	for _, other := range a.host.Network().ConnsToPeer(conn.RemotePeer()) {
		locality = min(locality, a.localityOf(other))
	}
	return locality
}

// ownIPs are those at which the host listens, and those that it states, which may be its router's.
type ownIPs struct{ interfaces, stated []net.IP }

func (a *Adapter) noteOwnIPs() {
	ips := func(addrs []ma.Multiaddr) (ips []net.IP) {
		for _, addr := range addrs {
			if ip := directIP(addr); ip != nil && !slices.ContainsFunc(ips, ip.Equal) {
				ips = append(ips, ip)
			}
		}
		return ips
	}
	interfaces, _ := a.host.Network().InterfaceListenAddresses() // without them we only give a few addresses less
	a.own.Store(&ownIPs{ips(interfaces), ips(a.host.Addrs())})
}

// statedAcross returns a peer with the addresses that it may state of itself over a connection.
//
// One that has only private addresses keeps them, though we pass them on to no distant peer. Most servers drop a
// provider record without an address, and a server without one could neither be dialled back nor told of its NAT.
func statedAcross(p *kadt.Peer, locality kadt.Locality) *kadt.Peer {
	if useful := p.Across(locality); len(useful.Addrs()) > 0 {
		return useful
	}
	return p.Across(min(locality, kadt.SameNetwork))
}

// directIP returns nil for an address that is relayed or has no IP.
func directIP(addr ma.Multiaddr) net.IP {
	if len(addr) == 0 || slices.ContainsFunc(addr, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT }) {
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
	if !ok || a.swarm.Direct(p) == nil || !a.closeUnused(id, a.remotes.opened(id)) {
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
