package netadapter

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// A host tries a peer's second QUIC address a quarter of a second after its first, which is longer than most
// calls take. The first is dead wherever IPv6 or a port mapping is broken. So when a caller waits, the two are
// tried together, and the one that has won is tried alone from then on.

const (
	// maxRaces bounds the races at one time, each of which takes a second connection of the host's.
	maxRaces = 24
	// maxWinners bounds the peers whose address is remembered.
	maxWinners = 8192
	// headStart lets the host read its peerstore for the second address, before that has the first too.
	headStart = time.Millisecond
)

// races has the address that has last won for each of some peers.
type races struct {
	mu      sync.Mutex
	running int
	winners map[peer.ID]string
}

// rivals returns a peer's public QUIC addresses in the order in which a host tries them, if it has several.
func rivals(addrs []ma.Multiaddr) (ranked []ma.Multiaddr) {
	quic := slices.DeleteFunc(slices.Clone(addrs), func(addr ma.Multiaddr) bool {
		return len(addr) != 3 || addr[2].Code() != ma.P_QUIC_V1 || directIP(addr) == nil || !manet.IsPublicAddr(addr)
	})
	if len(quic) < 2 {
		return nil
	}
	for _, next := range swarm.DefaultDialRanker(quic) {
		ranked = append(ranked, next.Addr)
	}
	return ranked
}

// dialAddrs dials a peer at all its addresses. With hurry it may spend a second handshake.
func (a *Adapter) dialAddrs(ctx context.Context, info peer.AddrInfo, hurry bool) (network.Conn, error) {
	s, isSwarm := a.host.Network().(*swarm.Swarm)
	ranked := rivals(info.Addrs)
	dial := func() (network.Conn, error) {
		a.host.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.TempAddrTTL)
		return a.host.Network().DialPeer(ctx, info.ID)
	}
	if !isSwarm || ranked == nil {
		return dial()
	}
	switch won := a.races.winner(info.ID, ranked); {
	case won > 0:
		// Backing off from an address is the one way to keep the host from dialling it.
		for _, loser := range ranked[:won] {
			s.Backoff().AddBackoff(info.ID, loser)
		}
		defer s.Backoff().Clear(info.ID)
	case won < 0 && hurry && len(a.host.Peerstore().Addrs(info.ID)) == 0 && a.races.enter():
		defer a.races.leave()
		defer a.dialAhead(ctx, info.ID, ranked[1])()
	}
	conn, err := dial()
	if ctx.Err() == nil {
		a.races.note(info.ID, conn)
	}
	return conn, err
}

// dialAhead begins a dial of one address, which a dial of all will join. The function that it returns ends it.
func (a *Adapter) dialAhead(ctx context.Context, id peer.ID, addr ma.Multiaddr) (end func()) {
	ctx, cancel := context.WithCancel(ctx)
	a.host.Peerstore().AddAddr(id, addr, peerstore.TempAddrTTL)
	done := make(chan struct{})
	go func() {
		defer close(done)
		_, _ = a.host.Network().DialPeer(ctx, id) // the dial of all has its outcome too
	}()
	time.Sleep(headStart)
	return func() {
		cancel()
		<-done
	}
}

// winner returns the index of the address that has last won, or -1.
func (r *races) winner(id peer.ID, ranked []ma.Multiaddr) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.IndexFunc(ranked, func(addr ma.Multiaddr) bool { return string(addr.Bytes()) == r.winners[id] })
}

// note takes the connection that a dial has made, or nil.
func (r *races) note(id peer.ID, conn network.Conn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.winners, id)
	if conn == nil {
		return
	}
	if r.winners == nil || len(r.winners) == maxWinners {
		r.winners = map[peer.ID]string{}
	}
	r.winners[id] = string(conn.RemoteMultiaddr().Bytes())
}

func (r *races) enter() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.running == maxRaces {
		return false
	}
	r.running++
	return true
}

func (r *races) leave() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.running--
}
