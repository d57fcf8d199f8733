// Package netadapter connects Kadenza to a libp2p host: streams, framing,
// protobuf and the host's events. It decides nothing.
//
// An embedder needs only [New], whose result goes to coord.New, and perhaps
// [NewResourceManager]. The methods of [Adapter] are for whoever drives a core.
package netadapter

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Adapter is one swarm's view of a host. It serves one node, once.
type Adapter struct {
	host     host.Host
	swarm    kadt.Swarm
	protocol protocol.ID

	// opened guards against a second node. Open sets what follows it.
	opened atomic.Bool
	cfg    *kadt.Config
	node   Node
	life   context.Context
	stop   context.CancelFunc
	// running counts the event watcher and the inbound streams.
	running sync.WaitGroup
	// catchUp takes a channel to close once the host's events so far have been reported.
	catchUp chan chan struct{}

	decoder decoder
	buffers bufferPool
	inbound inbound
	remotes remotes
	races   races
	own     atomic.Pointer[ownIPs]
}

// Node is what an adapter reports to. Its functions are called concurrently.
type Node struct {
	// Deliver takes an event about a connection, a peer, a reply under way, our addresses
	// or our reachability. It may block, unless the event is [kadt.Heard].
	Deliver func(kadt.Event)
	// Answer fills in the reply to a request. An error resets the stream.
	Answer func(from *kadt.Peer, request, reply *kadt.Message) error
	// Hold, if set, is Answer for a request that has a Watch, and may wait. ctx ends when the stream
	// does, or brings another request.
	Hold func(ctx context.Context, from *kadt.Peer, request, reply *kadt.Message) error
	// Refused is told why the adapter itself has reset a stream: "malformed",
	// "oversized", "streams" or "scope".
	Refused func(reason string)
	// HostRefused, if set, is told when the host has refused something, and at which limit: "connections",
	// "handshakes", "connections per IP", "connection rate", "connections per peer", "streams", "memory" or "open files".
	// remote may be nil. It must neither block nor call the host. See [NewResourceManager].
	HostRefused func(limit string, remote ma.Multiaddr)
}

// New returns the adapter that speaks to swarm through h. It does nothing until
// it is opened.
func New(h host.Host, swarm kadt.Swarm) *Adapter {
	return &Adapter{host: h, swarm: swarm, protocol: protocol.ID(swarm.Protocol), remotes: remotes{byID: map[peer.ID]*remote{}}}
}

// Host returns the host that was given to [New].
func (a *Adapter) Host() host.Host { return a.host }

// Swarm returns the swarm that was given to [New].
func (a *Adapter) Swarm() kadt.Swarm { return a.swarm }

// Open starts reporting to node, beginning with the host's present connections.
func (a *Adapter) Open(cfg *kadt.Config, node Node) error {
	if a.opened.Swap(true) {
		return errors.New("the adapter has been used: each node needs one of its own")
	}
	events, err := a.host.EventBus().Subscribe([]any{
		new(event.EvtPeerConnectednessChanged), new(event.EvtPeerIdentificationCompleted),
		new(event.EvtLocalReachabilityChanged), new(event.EvtLocalAddressesUpdated),
	})
	if err != nil {
		return fmt.Errorf("subscribing to the host's events: %w", err)
	}
	a.cfg, a.node, a.catchUp = cfg, node, make(chan chan struct{})
	a.decoder.swarm, a.decoder.seed = a.swarm, maphash.MakeSeed()
	a.life, a.stop = context.WithCancel(context.Background())
	a.inbound.room = a.HostStreams(cfg.MaxStreams)
	a.noteOwnIPs()
	a.hearRefusals(true)
	a.running.Go(func() { a.watch(events) })
	return nil
}

// Close stops serving and reporting, and waits until the node's functions have
// returned. The host stays open.
func (a *Adapter) Close() {
	if a.stop == nil {
		return
	}
	a.stop()
	a.hearRefusals(false)
	a.Serve(false)
	a.closeIdle()
	a.running.Wait()
}
