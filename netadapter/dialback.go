package netadapter

import (
	"context"
	"errors"
	"net"
	"slices"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/kadenza-dht/kadenza/kadt"
)

// nextAddress is how long one address is tried alone.
const nextAddress = 100 * time.Millisecond

// nobodyAt returns an ID that no peer has. The host limits the dials of one ID, so each address has its own.
func nobodyAt(addr ma.Multiaddr) peer.ID {
	digest := kadt.KeyOf(string(addr.Bytes()))
	return peer.ID("\x12\x20" + string(digest[:])) // a SHA-256 multihash
}

// dialBack finds out whether a connected peer listens at any of its addresses.
//
// A peer gets the benefit of the doubt if it states a DNS name or a relay's address, has no transport in common with
// us, or has some other program answering at its address. A NAT that keeps one public port for all of a host's QUIC
// traffic lets the dial in too, since that comes from the socket which the peer has just talked to.
//
// The host would use the connection that it has, so this goes to the transports. It asks them for
// nobody. The handshake then fails with the name of whoever is there, before the peer has a second
// connection on which its application might open streams.
func (a *Adapter) dialBack(ctx context.Context, cmd *kadt.Command) kadt.Event {
	passed := kadt.Event{Kind: kadt.Replied, ID: cmd.ID}
	s, isSwarm := a.host.Network().(*swarm.Swarm)
	addrs := cmd.Peer.Info().Addrs
	if !isSwarm || slices.ContainsFunc(addrs, isIndirect) {
		return passed
	}
	// Containers on different machines often state the same address. The host will not dial its own.
	own, _ := s.InterfaceListenAddresses() // without them they count as transports that we lack
	addrs = slices.DeleteFunc(addrs, func(addr ma.Multiaddr) bool { return ma.Contains(own, addr) })
	if len(addrs) == 0 {
		return kadt.Event{Kind: kadt.Failed, ID: cmd.ID, Cause: kadt.Unreachable, Detail: "its addresses are our own"}
	}
	addrs = slices.DeleteFunc(addrs, func(addr ma.Multiaddr) bool { return s.TransportForDialing(addr) == nil })
	if len(addrs) == 0 {
		return passed // others may have the transports that we lack
	}
	addrs = slices.DeleteFunc(addrs, func(addr ma.Multiaddr) bool { return !s.CanDial(cmd.Peer.ID(), addr) })
	if len(addrs) == 0 { // as after an outage, which trips the black-hole detector
		return kadt.Event{Kind: kadt.Failed, ID: cmd.ID, Cause: kadt.Limited, Detail: "our host will not dial its addresses"}
	}
	a.preferConnected(cmd.Peer.ID(), addrs)
	err := anyListens(ctx, addrs, func(ctx context.Context, addr ma.Multiaddr) error {
		conn, err := s.TransportForDialing(addr).Dial(ctx, addr, nobodyAt(addr))
		if err == nil {
			_ = conn.Close() // the host has no security, and cannot say who is there
		}
		if err != nil && (limitedByUs(err) || absent(err, cmd.Peer.ID())) {
			return err
		}
		return nil
	})
	switch {
	case ctx.Err() != nil:
		return kadt.Event{Kind: kadt.Failed, ID: cmd.ID, Cause: kadt.Aborted}
	case err != nil && limitedByUs(err):
		return kadt.Event{Kind: kadt.Failed, ID: cmd.ID, Cause: kadt.Limited, Detail: describe(err)}
	case err != nil:
		return kadt.Event{Kind: kadt.Failed, ID: cmd.ID, Cause: kadt.Unreachable, Detail: describe(err)}
	default:
		return passed
	}
}

func limitedByUs(err error) bool { return exhausted(err) || limitedForOne(err) }

// isIndirect reports whether an address is a name or a relay's, which only the host itself can dial.
func isIndirect(addr ma.Multiaddr) bool { return directIP(addr) == nil }

// preferConnected sorts first the addresses at the IP address from which a peer has come.
func (a *Adapter) preferConnected(id peer.ID, addrs []ma.Multiaddr) {
	for _, conn := range a.host.Network().ConnsToPeer(id) {
		elsewhere := func(addr ma.Multiaddr) int {
			if directIP(addr).Equal(directIP(conn.RemoteMultiaddr())) {
				return 0
			}
			return 1
		}
		slices.SortStableFunc(addrs, func(x, y ma.Multiaddr) int { return elsewhere(x) - elsewhere(y) })
	}
}

// anyListens tries addresses until one works, and otherwise returns an error of theirs. That is a limit
// of ours if any has met one, since that address has not been tried.
func anyListens(ctx context.Context, addrs []ma.Multiaddr, try func(context.Context, ma.Multiaddr) error) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results, next := make(chan error), time.NewTicker(nextAddress)
	defer next.Stop()
	running, found := 0, false
	for len(addrs) > 0 || running > 0 {
		if len(addrs) > 0 {
			go func(addr ma.Multiaddr) { results <- try(ctx, addr) }(addrs[0])
			addrs, running = addrs[1:], running+1
		}
		select {
		case result := <-results:
			running--
			found = found || result == nil
			if err == nil || !limitedByUs(err) {
				err = result
			}
		case <-next.C:
		}
		if found || ctx.Err() != nil {
			addrs = nil
			cancel()
		}
	}
	if found {
		return nil
	}
	return err
}

// absent reports whether a failed dial shows that a peer is not at the address. Any other failure, such
// as a limit of its host, leaves it the benefit of the doubt.
func absent(err error, id peer.ID) bool {
	if mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return mismatch.Actual != id
	}
	if failure, ok := errors.AsType[net.Error](err); ok && failure.Timeout() {
		return true
	}
	causes := []error{context.DeadlineExceeded, syscall.ECONNREFUSED, syscall.EHOSTUNREACH, syscall.ENETUNREACH}
	return slices.ContainsFunc(causes, func(cause error) bool { return errors.Is(err, cause) })
}
