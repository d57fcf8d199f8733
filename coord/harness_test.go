package coord_test

import (
	"bytes"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

const protocolID = "/test/kad/1.0.0"

// world is real hosts on a network in memory, in virtual time.
type world struct {
	*testnet.Net
	t     *testing.T
	swarm kadt.Swarm
}

// inWorld runs a test in a bubble, which also fails it if a goroutine is left.
func inWorld(t *testing.T, test func(t *testing.T, w *world)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { test(t, &world{testnet.InMemory(t), t, kadt.Private(protocolID)}) })
}

type node struct {
	*coord.Coordinator
	host host.Host
}

func (n node) info() peer.AddrInfo { return testnet.Info(n.host) }

// through is the option to join through other nodes.
func through(nodes ...node) coord.Option {
	var peers []peer.AddrInfo
	for _, n := range nodes {
		peers = append(peers, n.info())
	}
	return coord.WithBootstrapPeers(peers...)
}

var asClient = coord.WithMode(coord.ModeClient)

func (w *world) node(options ...coord.Option) node { return w.nodeOn(w.Host(), options...) }

func (w *world) nodeOn(h host.Host, options ...coord.Option) node {
	w.t.Helper()
	defaults := []coord.Option{coord.WithLogger(slog.New(slog.DiscardHandler))}
	if w.swarm.Scope == kadt.ScopeAny {
		defaults = append(defaults, coord.WithValidator("v", kadtest.Versions{}), coord.WithValidator("u", kadtest.Unranked{}))
	}
	dht, err := coord.New(netadapter.New(h, w.swarm), append(defaults, options...)...)
	require.NoError(w.t, err)
	w.t.Cleanup(func() { _ = dht.Close() })
	return node{dht, h}
}

// servers starts a swarm, and lets it settle.
func (w *world) servers(n int, options ...coord.Option) []node {
	options = append(slices.Clip(options), coord.WithMode(coord.ModeServer))
	nodes := []node{w.node(options...)}
	for len(nodes) < n {
		nodes = append(nodes, w.node(append(slices.Clip(options), through(nodes[0]))...))
	}
	time.Sleep(5 * time.Second)
	return nodes
}

// scripted starts servers that all name each other, unless answer says otherwise
// by returning handled.
func (w *world) scripted(n int, answer func(h host.Host, s network.Stream, request *pb.Message) (reply *pb.Message, ok, handled bool)) []peer.AddrInfo {
	hosts, infos := make([]host.Host, n), make([]peer.AddrInfo, n)
	for i := range hosts {
		hosts[i] = w.Host()
		infos[i] = testnet.Info(hosts[i])
	}
	for _, h := range hosts {
		testnet.Script(h, w.swarm.Protocol, func(s network.Stream, request *pb.Message) (*pb.Message, bool) {
			if reply, ok, handled := answer(h, s, request); handled {
				return reply, ok
			}
			switch request.GetType() {
			case pb.Message_PUT_VALUE:
				return request, true
			case pb.Message_ADD_PROVIDER:
				return nil, true
			default:
				others := slices.DeleteFunc(byDistance(string(request.GetKey()), infos), func(p peer.AddrInfo) bool { return p.ID == h.ID() })
				return testnet.Referral(request, others[:min(20, len(others))]...), true
			}
		})
	}
	return infos
}

// plainly is the script of a server that does nothing special.
func plainly(host.Host, network.Stream, *pb.Message) (reply *pb.Message, ok, handled bool) {
	return nil, false, false
}

func byDistance(key string, peers []peer.AddrInfo) []peer.AddrInfo {
	return slices.SortedFunc(slices.Values(peers), func(a, b peer.AddrInfo) int {
		return kadt.KeyOf(key).CompareDistance(kadt.KeyOf(string(a.ID)), kadt.KeyOf(string(b.ID)))
	})
}

func infos(nodes []node) (peers []peer.AddrInfo) {
	for _, n := range nodes {
		peers = append(peers, n.info())
	}
	return peers
}

func ids(peers []peer.AddrInfo) []peer.ID { return peer.AddrInfosToIDs(peers) }

// took measures virtual time.
func took(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

func drain[T any](values <-chan T) (all []T) {
	for v := range values {
		all = append(all, v)
	}
	return all
}

// sharedBuffer may be written and read at once.
type sharedBuffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *sharedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

func (b *sharedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}

func (b *sharedBuffer) logger() coord.Option {
	return coord.WithLogger(slog.New(slog.NewTextHandler(b, nil)))
}

// addrs returns n new addresses.
func (w *world) addrs(n int) (addrs []ma.Multiaddr) {
	for range n {
		addrs = append(addrs, w.Addr())
	}
	return addrs
}
