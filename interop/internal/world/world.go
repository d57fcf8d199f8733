// Package world builds swarms of go-libp2p-kad-dht servers whose tables are
// filled directly, for Kadenza and the incumbent to be tried in.
package world

import (
	"bytes"
	"context"
	"encoding/binary"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/fullrt"
	dhtpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/sim"
)

const (
	// K is the size of a bucket.
	K = 20
	// maxAddresses bounds the hosts and dead entries of a world.
	maxAddresses = 1 << 14
)

// World is Amino in memory. It takes its regions, last mile, slow peers and dead
// entries from the simulator's description, so that the two can be compared.
type World struct {
	Servers []*Server
	Rand    *rand.Rand

	living   Living
	departed []departure
	t        *testing.T
	model    sim.World
	net      *testnet.Net
	// places has an entry for each address that has been made.
	places    []place
	addresses int

	mu       sync.Mutex
	requests map[peer.ID]*Requests
}

type place struct {
	region   int
	lastMile time.Duration
}

// Server is one of the incumbent's.
type Server struct {
	*dht.IpfsDHT
	datastore datastore.Batching
	place     place
}

// Requests counts what one peer's requests have cost the servers.
type Requests struct {
	All, FindNode int
	// Confirmations counts the FIND_NODE that followed provider records on one stream.
	Confirmations int
	// announcing holds the streams that have carried those.
	announcing map[network.Stream]bool
	// LastWrite is when its last write arrived.
	LastWrite time.Time
}

// New starts the servers, inside a synctest bubble. Their tables are empty until
// [World.FillTables].
func New(t *testing.T, model sim.World) *World { return NewLiving(t, model, Living{}) }

// NewLiving is [New] for a world that is not ideal. Its servers are replaced only during [World.Live].
func NewLiving(t *testing.T, model sim.World, living Living) *World {
	w := &World{
		living: living, t: t, model: model, Rand: rand.New(rand.NewPCG(model.Seed, 0)),
		places: make([]place, maxAddresses), requests: map[peer.ID]*Requests{},
	}
	w.net = testnet.WithLatency(t, func(from, to int) time.Duration {
		a, b := w.places[from], w.places[to]
		return (model.Regions[a.region].RoundTrips[b.region] + a.lastMile + b.lastMile) / 2
	})
	w.impair()
	for range model.Nodes {
		w.Servers = append(w.Servers, w.newServer())
	}
	return w
}

func (w *World) newServer() *Server {
	store := dssync.MutexWrap(datastore.NewMapDatastore())
	server := Incumbent(w.t, w.ServerHost(w.Identity()), dht.Mode(dht.ModeServer), dht.DisableAutoRefresh(), dht.Datastore(store), dht.OnRequestHook(w.count))
	return &Server{server, store, w.places[w.addresses-1]}
}

// Incumbent starts a go-libp2p-kad-dht node, which has no bootstrap peers unless
// the options give it some.
func Incumbent(tb testing.TB, h host.Host, options ...dht.Option) *dht.IpfsDHT {
	node, err := dht.New(h, append([]dht.Option{dht.BootstrapPeers()}, options...)...)
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = node.Close() })
	return node
}

// Accelerated starts go-libp2p-kad-dht's accelerated client, as Kubo does.
func Accelerated(tb testing.TB, h host.Host, bootstrap []peer.AddrInfo) *fullrt.FullRT {
	validators := record.NamespacedValidator{"pk": record.PublicKeyValidator{}, "ipns": ipns.Validator{KeyBook: h.Peerstore()}}
	node, err := fullrt.NewFullRT(h, dht.DefaultPrefix, fullrt.DHTOption(dht.Validator(validators), dht.BootstrapPeers(bootstrap...), dht.BucketSize(K)))
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = node.Close() })
	return node
}

// Kadenza starts one of our nodes.
func Kadenza(tb testing.TB, h host.Host, swarm kadt.Swarm, options ...coord.Option) *coord.Coordinator {
	node, err := coord.New(netadapter.New(h, swarm), append(options, coord.WithLogger(slog.New(slog.DiscardHandler)))...)
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = node.Close() })
	return node
}

func (w *World) count(_ context.Context, s network.Stream, request *dhtpb.Message) {
	w.mu.Lock()
	defer w.mu.Unlock()
	r := w.requests[s.Conn().RemotePeer()]
	if r == nil {
		r = &Requests{announcing: map[network.Stream]bool{}}
		w.requests[s.Conn().RemotePeer()] = r
	}
	r.All++
	switch request.GetType() {
	case dhtpb.Message_FIND_NODE:
		r.FindNode++
		if r.announcing[s] && peer.ID(request.GetKey()) == s.Conn().RemotePeer() {
			r.Confirmations++
		}
	case dhtpb.Message_ADD_PROVIDER, dhtpb.Message_PUT_VALUE:
		r.LastWrite, r.announcing[s] = time.Now(), true
	default:
	}
}

// Requests returns what has reached the servers from a peer so far.
func (w *World) Requests(from peer.ID) Requests {
	w.mu.Lock()
	defer w.mu.Unlock()
	if r := w.requests[from]; r != nil {
		return *r
	}
	return Requests{}
}

// Identity returns a key that depends on the seed alone.
func (w *World) Identity() crypto.PrivKey {
	var seed []byte
	for range 4 {
		seed = binary.BigEndian.AppendUint64(seed, w.Rand.Uint64())
	}
	private, _, err := crypto.GenerateEd25519Key(bytes.NewReader(seed))
	require.NoError(w.t, err)
	return private
}

func (w *World) address(p place) ma.Multiaddr {
	w.places[w.addresses] = p
	w.addresses++
	return w.net.Addr()
}

func (w *World) anywhere() (p place) {
	var total float64
	for _, r := range w.model.Regions {
		total += r.Share
	}
	for pick := w.Rand.Float64() * total; p.region < len(w.model.Regions)-1 && pick >= w.model.Regions[p.region].Share; p.region++ {
		pick -= w.model.Regions[p.region].Share
	}
	p.lastMile = time.Duration(w.Rand.Int64N(int64(2*w.model.LastMile) + 1))
	if w.Rand.Float64() < w.model.Slow {
		p.lastMile += time.Duration(200+w.Rand.IntN(400)) * time.Millisecond
	}
	return p
}

// ServerHost starts a host at a random place, with Kubo's marks for trimming. It has no
// limits: it is the scenery, and must treat all contenders alike however many there are.
func (w *World) ServerHost(identity crypto.PrivKey) host.Host {
	manager, err := connmgr.NewConnManager(32, 96)
	require.NoError(w.t, err)
	addr := w.address(w.anywhere())
	return w.net.HostAt([]ma.Multiaddr{addr}, libp2p.AddrsFactory(w.stated(addr)), libp2p.Identity(identity), libp2p.ConnectionManager(manager),
		testnet.Unlimited(), libp2p.DisableIdentifyAddressDiscovery())
}

// HostIn starts a stock host in one of the model's regions.
func (w *World) HostIn(region int, lastMile time.Duration, options ...libp2p.Option) host.Host {
	return w.net.HostAt([]ma.Multiaddr{w.address(place{region, lastMile})}, append(options, libp2p.Identity(w.Identity()))...)
}

// SetOffline takes a host's link down, or brings it back.
func (w *World) SetOffline(h host.Host, offline bool) { w.net.SetOffline(h, offline) }

// Meter counts the bytes that a host sends and is sent from now on.
func (w *World) Meter(h host.Host) *atomic.Int64 { return w.net.Meter(h) }

// FillTables gives each server a converged table over the servers, the model's
// dead entries and others.
func (w *World) FillTables(others ...peer.AddrInfo) {
	everyone := slices.Concat(w.Infos(w.Servers), others)
	live, near, far := len(everyone), w.model.StaleNear, w.model.StaleFar
	for range int(float64(len(w.Servers)) * near / (1 - near)) {
		id, err := peer.IDFromPrivateKey(w.Identity())
		require.NoError(w.t, err)
		everyone = append(everyone, peer.AddrInfo{ID: id, Addrs: []ma.Multiaddr{w.address(w.anywhere())}})
	}
	for _, server := range w.Servers {
		Fill(server.IpfsDHT, everyone, w.Rand, func(i, rivals int) bool {
			// A bucket that has had its pick of peers has fewer dead ones.
			return i < live || rivals < 2*K || w.Rand.Float64() < far*(1-near)/(near*(1-far))
		})
	}
}

// Fill offers peers to a server's table in random order. take is asked about
// peers[i], and told how many compete for its bucket.
func Fill(server *dht.IpfsDHT, peers []peer.AddrInfo, rng *rand.Rand, take func(i, rivals int) bool) {
	self := kadt.KeyOf(string(server.PeerID()))
	var buckets [256][]int
	for _, i := range rng.Perm(len(peers)) {
		if depth := self.CommonPrefixLength(kadt.KeyOf(string(peers[i].ID))); depth < len(buckets) {
			buckets[depth] = append(buckets[depth], i)
		}
	}
	for _, bucket := range buckets {
		seated := 0
		for _, i := range bucket {
			if seated < K && take(i, len(bucket)) {
				seated++
				server.Host().Peerstore().AddAddrs(peers[i].ID, peers[i].Addrs, peerstore.PermanentAddrTTL)
				_, _ = server.RoutingTable().TryAddPeer(peers[i].ID, true, false)
			}
		}
	}
}

// Infos returns the servers' IDs and addresses.
func (w *World) Infos(servers []*Server) (infos []peer.AddrInfo) {
	for _, s := range servers {
		infos = append(infos, testnet.Info(s.Host()))
	}
	return infos
}

// Bootstrap returns the servers that contenders join through.
func (w *World) Bootstrap() []peer.AddrInfo { return w.Infos(w.Servers[:4]) }

// Closest returns the true K closest servers, closest first.
func (w *World) Closest(key string) []*Server {
	target, distances := kadt.KeyOf(key), map[*Server]kadt.Key{}
	for _, s := range w.Servers {
		distances[s] = target.Xor(kadt.KeyOf(string(s.PeerID())))
	}
	sorted := slices.SortedFunc(slices.Values(w.Servers), func(a, b *Server) int { return distances[a].Compare(distances[b]) })
	return sorted[:min(K, len(sorted))]
}

// Limit is the least time in which a host could hear from n of the true closest servers, if it
// knew them and had no connection: a handshake and a request to the n-th quickest.
func (w *World) Limit(key string, n, region int, lastMile time.Duration) time.Duration {
	var roundTrips []time.Duration
	for _, s := range w.Closest(key) {
		roundTrips = append(roundTrips, w.model.Regions[region].RoundTrips[s.place.region]+lastMile+s.place.lastMile)
	}
	slices.Sort(roundTrips)
	return 2 * roundTrips[n-1]
}

// Recall is the share of the true closest servers for which has is true.
func (w *World) Recall(key string, has func(*Server) bool) float64 {
	closest := w.Closest(key)
	all := len(closest)
	return float64(all-len(slices.DeleteFunc(closest, has))) / float64(all)
}

// Provides reports whether the server has a provider record for key.
func (s *Server) Provides(key string) bool {
	providers, err := s.ProviderStore().GetProviders(context.Background(), []byte(key))
	return err == nil && len(providers) > 0
}

// Holds reports whether a value is in the server's datastore.
func (s *Server) Holds(value []byte) bool {
	results, err := s.datastore.Query(context.Background(), query.Query{})
	if err != nil {
		return false
	}
	entries, _ := results.Rest()
	return slices.ContainsFunc(entries, func(e query.Entry) bool { return bytes.Contains(e.Value, value) })
}
