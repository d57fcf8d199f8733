package coord

import (
	"context"
	"fmt"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/kadenza-dht/kadenza/kadt"
)

// maxLookupKey bounds the key of GetClosestPeers, in bytes.
const maxLookupKey = 1024

// Bootstrap asks the node to contact its bootstrap peers and refresh its table
// now, and returns at once. A node does both by itself; to wait until it has
// joined, call [Coordinator.WaitJoined].
func (c *Coordinator) Bootstrap(context.Context) error {
	if c.life.Err() != nil {
		return ErrClosed
	}
	if c.standing.Load().Paused {
		return ErrPaused
	}
	c.post(input{event: kadt.Event{Kind: kadt.Rejoin}})
	return nil
}

// GetClosestPeers returns the servers closest to key, closest first. The key is
// the binary form of a peer ID, a multihash or a record's key. If ctx ends
// first, it returns the closest that have answered so far, with the error.
func (c *Coordinator) GetClosestPeers(ctx context.Context, key string) ([]peer.ID, error) {
	if len(key) == 0 || len(key) > maxLookupKey {
		return nil, fmt.Errorf("%w: a key to look up has 1 to %d bytes, and this has %d", ErrInvalid, maxLookupKey, len(key))
	}
	if err := c.enter(); err != nil {
		return nil, err
	}
	defer c.running.Done()
	result, err := c.run(ctx, &call{task: kadt.Task{Kind: kadt.TaskClosest, Target: kadt.NewTarget(key)}})
	var ids []peer.ID
	for _, p := range result.Peers {
		ids = append(ids, p.ID())
		// The caller gets IDs alone, and will want to dial them.
		if c.host.Network().Connectedness(p.ID()) == network.NotConnected {
			c.remember(p.Info())
		}
	}
	return ids, err
}

// FindPeer connects to a peer, which may be a client or sit behind a relay, and
// returns its addresses. The connection is the caller's. If it heard of addresses but could not connect, it
// returns them with an error that wraps routing.ErrNotFound.
func (c *Coordinator) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	if _, err := peer.IDFromBytes([]byte(id)); err != nil {
		return peer.AddrInfo{}, fmt.Errorf("%w: not a peer ID: %w", ErrInvalid, err)
	}
	if err := c.enter(); err != nil {
		return peer.AddrInfo{}, err
	}
	defer c.running.Done()

	task := kadt.Task{Kind: kadt.TaskFindPeer, Target: kadt.NewTarget(string(id))}
	if known := c.adapter.Locate(id); known != nil {
		connected := len(known.Addrs()) > 0 && c.host.Network().Connectedness(id) != network.NotConnected
		if id == c.host.ID() || connected {
			c.adapter.Hold(id)
			return known.Info(), nil
		}
		task.Peers = []*kadt.Peer{known}
	}
	result, err := c.run(ctx, &call{task: task})
	if err == nil || len(result.Peers) == 0 { // in the second case the peer may have come by itself
		c.adapter.Hold(id)
	}
	switch known := c.adapter.Locate(id); {
	case len(result.Peers) > 0 && known != nil:
		// Until identify is through, the table has only the address that answered.
		return result.Peers[0].Merge(known).Info(), err
	case len(result.Peers) > 0:
		return result.Peers[0].Info(), err
	case c.host.Network().Connectedness(id) != network.NotConnected && c.life.Err() == nil:
		return c.host.Peerstore().PeerInfo(id), nil
	default:
		return peer.AddrInfo{}, err
	}
}

// remember lets the host dial a peer that we have found.
func (c *Coordinator) remember(info peer.AddrInfo) {
	if info.ID != c.host.ID() {
		c.host.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.TempAddrTTL)
	}
}
