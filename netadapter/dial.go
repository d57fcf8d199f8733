package netadapter

import (
	"context"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"

	"github.com/kadenza-dht/kadenza/kadt"
)

// blackHoleProbe is how many dials go-libp2p's black-hole detector counts, once it
// has tripped, before it lets one through to see whether the way is open again.
const blackHoleProbe = 100

var errHostFull = fmt.Errorf("the host has no connection left: %w", network.ErrResourceLimitExceeded)

// dial goes to the network itself, because a routed host would call us back.
func (a *Adapter) dial(ctx context.Context, cmd *kadt.Command) (network.Conn, error) {
	id, net := cmd.Peer.ID(), a.host.Network()
	if a.connected(id) {
		return net.DialPeer(ctx, id)
	}
	// A dial that the resource manager refuses counts against the whole transport in the
	// black-hole detector, and would soon stop the application's dials too.
	if a.hostFull() && !a.remotes.ours(id) && !a.allowlisted(cmd.Peer) {
		return nil, errHostFull
	}

	if cmd.IgnoresBackoff() {
		a.clearBackoff(id)
	}
	a.remotes.dialing(id)
	conn, err := a.dialAddrs(ctx, cmd.Peer.Info(), cmd.Op != 0)
	// An outage trips the detector, and only a dial that succeeds resets it. A send that
	// insists has no other address to try, so it asks until it is the probe.
	for try := 0; cmd.IgnoresBackoff() && blackHoled(err) && try < blackHoleProbe; try++ {
		conn, err = net.DialPeer(ctx, id)
	}
	a.settle(ctx, id, conn)
	if err != nil && refusedByHost(err) {
		// The host has counted its own refusal against the peer, which would fail the
		// next dial too, be it ours or the application's.
		a.clearBackoff(id)
	}
	return conn, err
}

// settle ends a dial. The host may complete one that we have given up, a moment after it has returned.
func (a *Adapter) settle(ctx context.Context, id peer.ID, made network.Conn) {
	if made != nil || ctx.Err() == nil {
		a.remotes.settle(id, made, a.host.Network().ConnsToPeer(id))
		return
	}
	go func() {
		select {
		case <-time.After(sameDial):
		case <-a.life.Done():
		}
		a.remotes.settle(id, nil, a.host.Network().ConnsToPeer(id))
	}()
}

func (a *Adapter) clearBackoff(id peer.ID) {
	if s, ok := a.host.Network().(*swarm.Swarm); ok {
		s.Backoff().Clear(id)
	}
}
