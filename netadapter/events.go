package netadapter

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Locate returns a peer with the addresses that the host knows for it within the
// swarm's scope, or nil if it knows none at all. What a connected peer has said
// of itself outranks the peerstore, which holds hearsay too.
func (a *Adapter) Locate(id peer.ID) *kadt.Peer {
	if id == a.host.ID() {
		return a.peerAt(id, a.host.Addrs())
	}
	if p := a.remotes.of(id).identity; p != nil {
		return p
	}
	if addrs := a.host.Peerstore().Addrs(id); len(addrs) > 0 {
		return a.peerAt(id, addrs)
	}
	return nil
}

func (a *Adapter) peerAt(id peer.ID, multiaddrs []ma.Multiaddr) *kadt.Peer {
	var addrs []kadt.Addr
	for _, m := range multiaddrs {
		if addr, err := kadt.ParseAddr(m.Bytes()); err == nil && a.swarm.Allows(addr) {
			addrs = append(addrs, addr)
		}
	}
	return kadt.NewPeer(id, addrs...)
}

func (a *Adapter) connected(id peer.ID) bool {
	return a.host.Network().Connectedness(id) != network.NotConnected
}

// watch turns the host's events into ours.
func (a *Adapter) watch(events event.Subscription) {
	defer func() { _ = events.Close() }()
	a.moved()
	for _, conn := range a.host.Network().Conns() {
		id := conn.RemotePeer()
		a.connectedness(id)
		if protocols, _ := a.host.Peerstore().GetProtocols(id); len(protocols) > 0 {
			a.identified(event.EvtPeerIdentificationCompleted{
				Peer: id, Conn: conn, Protocols: protocols, ListenAddrs: a.host.Peerstore().Addrs(id),
			})
		}
	}
	for {
		select {
		case <-a.life.Done():
			return
		case done := <-a.catchUp:
			for range len(events.Out()) {
				a.report(<-events.Out())
			}
			close(done)
		case ev, ok := <-events.Out():
			if !ok {
				return
			}
			a.report(ev)
		}
	}
}

// CatchUp returns once all that the host has said so far has been reported, or the adapter is closed.
func (a *Adapter) CatchUp() {
	done := make(chan struct{})
	select {
	case a.catchUp <- done:
		<-done
	case <-a.life.Done():
	}
}

func (a *Adapter) report(ev any) {
	switch ev := ev.(type) {
	case event.EvtPeerConnectednessChanged:
		a.connectedness(ev.Peer)
	case event.EvtPeerIdentificationCompleted:
		a.identified(ev)
	case event.EvtLocalAddressesUpdated:
		a.moved()
	case event.EvtLocalReachabilityChanged:
		a.node.Deliver(kadt.NewReachability(ev.Reachability == network.ReachabilityPublic))
	}
}

func (a *Adapter) moved() {
	a.noteOwnIPs()
	listens := len(a.host.Network().ListenAddresses()) > 0
	a.node.Deliver(kadt.NewMoved(a.Locate(a.host.ID()), listens))
}

// connectedness reports the state as it is now: the host's events of different
// kinds do not come in order.
func (a *Adapter) connectedness(id peer.ID) bool {
	if !a.connected(id) {
		a.remotes.forget(id)
		a.node.Deliver(kadt.Event{Kind: kadt.Disconnected, Peer: kadt.NewPeer(id)})
		return false
	}
	ev := kadt.NewConnected(kadt.NewPeer(id), a.remotes.ours(id))
	ev.Inbound = slices.ContainsFunc(a.host.Network().ConnsToPeer(id), func(conn network.Conn) bool { return conn.Stat().Direction == network.DirInbound })
	a.node.Deliver(ev)
	return true
}

func (a *Adapter) identified(ev event.EvtPeerIdentificationCompleted) {
	addrs := ev.ListenAddrs
	if ev.SignedPeerRecord != nil {
		// Identify has checked the signature.
		signed, _ := ev.SignedPeerRecord.Record()
		if record, ok := signed.(*peer.PeerRecord); ok && record.PeerID == ev.Peer {
			addrs = record.Addrs
		}
	}
	if a.connInScope(ev.Peer) == nil && !a.inScope(ev.Conn) {
		addrs = nil
	}
	// Identify leaves out the addresses that are of no use here, but not from the signed record.
	p := statedAcross(a.peerAt(ev.Peer, addrs), a.nearest(ev.Conn))
	connected := a.connectedness(ev.Peer)
	if connected {
		inside := a.seesUsInside(ev.Conn, ev.ObservedAddr)
		a.remotes.update(ev.Peer, func(r *remote) { r.identity, r.inside = p, inside })
	}
	server := slices.Contains(ev.Protocols, a.protocol)
	inbound := ev.Conn.Stat().Direction == network.DirInbound
	a.node.Deliver(kadt.NewIdentified(p, server, inbound))
}
