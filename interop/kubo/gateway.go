package kubo

import (
	"context"
	"errors"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	cmds "github.com/ipfs/go-ipfs-cmds"
	ipfs "github.com/ipfs/kubo/cmd/ipfs/kubo"
	kubocommands "github.com/ipfs/kubo/commands"
	"github.com/ipfs/kubo/core"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/kadt"
)

// The gateway's /routing/v1/dht/closest/peers works only on a node whose DHT is of one of
// go-libp2p-kad-dht's types. So the gateway gets a copy of the node with a stand-in of that type. The
// stand-in has no network: whichever peer it asks is answered for by one lookup of ours on Amino.

const (
	// lookupTime ends a lookup before the route gives up, so that it has the peers so far.
	lookupTime = 25 * time.Second
	// answerLife is how long the result of a lookup serves. The stand-in needs it for milliseconds.
	answerLife = time.Second
	// reseedInterval is how often the stand-in gets our table's peers, one of which it must start from.
	reseedInterval = 10 * time.Second
)

var errNotFound = errors.New("the lookup has not met this peer")

// watchDaemon passes on the environment of the daemon command when that runs.
func watchDaemon(runs func(*kubocommands.Context)) {
	daemon := ipfs.Root.Subcommands["daemon"]
	original := daemon.Run
	daemon.Run = func(req *cmds.Request, out cmds.ResponseEmitter, env cmds.Environment) error {
		if env, ok := env.(*kubocommands.Context); ok {
			runs(env)
		}
		return original(req, out, env)
	}
}

// standInForGateway is called once the daemon has its node, and before it serves.
func standInForGateway(env *kubocommands.Context, n *core.IpfsNode, r *router) {
	original := env.ConstructNode
	env.ConstructNode = func() (*core.IpfsNode, error) {
		// Others change the node that they get, and so need the real one.
		if pc, _, _, _ := runtime.Caller(1); !strings.HasSuffix(runtime.FuncForPC(pc).Name(), ".serveHTTPGateway") {
			return original()
		}
		standIn, err := newStandIn(n.PeerHost, r)
		// The node's one lock, which rules out a plain copy, is for mounts. The gateway has none.
		forGateway := new(core.IpfsNode)
		reflect.ValueOf(forGateway).Elem().Set(reflect.ValueOf(n).Elem())
		forGateway.DHTClient = standIn
		return forGateway, err
	}
}

func newStandIn(h host.Host, r *router) (*dht.IpfsDHT, error) {
	answers := &answerer{node: r.amino(), life: r.background.life, lookups: map[string]*lookup{}}
	dropped := make(chan struct{}, 1)
	standIn, err := dht.New(isolated{h, eventbus.NewBus()},
		dht.Mode(dht.ModeClient), dht.ProtocolPrefix("/kadenza/stand-in"), dht.DisableAutoRefresh(), dht.DisableValues(), dht.DisableProviders(),
		dht.WithCustomMessageSender(func(host.Host, []protocol.ID) pb.MessageSenderWithDisconnect { return answers }))
	if err != nil {
		return nil, err
	}
	// It drops each peer that we have failed for it, and a lookup that has found nothing fails them all.
	standIn.RoutingTable().PeerRemoved = func(peer.ID) { signal(dropped) }
	r.background.run(func(ctx context.Context) {
		defer func() { _ = standIn.Close() }() // it has no store to flush
		for changes := r.amino().Watch(ctx); ctx.Err() == nil; {
			reseed(standIn, r.amino().Peers())
			select {
			case <-changes:
			case <-dropped:
			case <-time.After(reseedInterval):
			}
		}
	})
	return standIn, nil
}

func reseed(standIn *dht.IpfsDHT, peers []peer.AddrInfo) {
	table, ids := standIn.RoutingTable(), peer.AddrInfosToIDs(peers)
	for _, id := range table.ListPeers() {
		if !slices.Contains(ids, id) {
			table.RemovePeer(id)
		}
	}
	for _, id := range ids {
		_, _ = table.TryAddPeer(id, true, false) // a full bucket has enough
	}
}

// isolated is a host that dials nobody, tags nobody and reports nothing.
type isolated struct {
	host.Host
	events event.Bus
}

func (isolated) Connect(context.Context, peer.AddrInfo) error { return nil }
func (isolated) ConnManager() connmgr.ConnManager             { return connmgr.NullConnMgr{} }
func (h isolated) EventBus() event.Bus                        { return h.events }

// answerer takes the stand-in's requests.
type answerer struct {
	node    *coord.Coordinator
	life    context.Context
	mu      sync.Mutex
	lookups map[string]*lookup
}

type lookup struct {
	done    chan struct{}
	closest []peer.ID
}

// SendRequest names the closest peers. It fails for a peer that would otherwise pass for one of them.
func (a *answerer) SendRequest(ctx context.Context, to peer.ID, request *pb.Message) (*pb.Message, error) {
	key := string(request.GetKey())
	l := a.lookup(key)
	select {
	case <-l.done:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	k := kadt.DefaultConfig().BucketSize
	beyond := len(l.closest) >= k && kadt.KeyOf(key).CompareDistance(kadt.KeyOf(string(to)), kadt.KeyOf(string(l.closest[k-1]))) > 0
	if !beyond && !slices.Contains(l.closest, to) {
		return nil, errNotFound
	}
	reply := &pb.Message{Type: request.GetType()}
	for _, id := range l.closest {
		reply.CloserPeers = append(reply.CloserPeers, &pb.Message_Peer{Id: []byte(id)}) // the peerstore has its addresses
	}
	return reply, nil
}

// lookup returns the one for a key, which it starts if need be.
func (a *answerer) lookup(key string) *lookup {
	a.mu.Lock()
	defer a.mu.Unlock()
	if l := a.lookups[key]; l != nil {
		return l
	}
	l := &lookup{done: make(chan struct{})}
	a.lookups[key] = l
	go func() {
		ctx, cancel := context.WithTimeout(a.life, lookupTime)
		defer cancel()
		l.closest, _ = a.node.GetClosestPeers(ctx, key) // the route has no place for the cause
		close(l.done)
		sleep(a.life, answerLife)
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.lookups, key)
	}()
	return l
}

func (*answerer) SendMessage(context.Context, peer.ID, *pb.Message) error {
	return errors.ErrUnsupported
}
func (*answerer) OnDisconnect(context.Context, peer.ID) {}
