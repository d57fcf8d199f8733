package world

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/benbjohnson/clock"
	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	p2prouting "github.com/libp2p/go-libp2p/core/routing"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/baddisk"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/sim"
)

// HostsScale is what real hosts can afford. Goroutines cannot be suspended, and the command's
// soak has the earlier release. Foreign servers speak the dialects of package testnet.
func HostsScale() Scale {
	return Scale{Nodes: 10, NodeHours: 2, Cramped: 0.2, Without: []string{sim.Freeze, sim.Earlier}}
}

// Hosts is the [Stage] of coordinators on stock hosts, on a network in memory. It needs a bubble of
// testing/synctest.
type Hosts struct {
	plan *Plan
	net  *testnet.Net
	// endings has what is due at the end of each fault, in no order.
	endings []ending
	err     error

	// mu guards what the network and the nodes' own goroutines read: what follows, and each node's
	// addresses, clock and troubles.
	mu     sync.Mutex
	nodes  []*hosted
	byAddr map[netip.AddrPort]*hosted
	random *rand.Rand
	// sharedIP is nil until some nodes share one.
	sharedIP ma.Multiaddr
}

type ending struct {
	at time.Time
	do func()
}

// hosted is one node through all its lives.
type hosted struct {
	number    int
	key       crypto.PrivKey
	id        peer.ID
	client    bool
	bootstrap []int
	disk      *baddisk.Disk

	// listens is where it is, and states what it tells others.
	listens ma.Multiaddr
	states  []ma.Multiaddr
	skew    time.Duration
	// suffers has its present faults by kind.
	suffers map[string]*sim.Fault

	// life is nil while it is down.
	*life
}

// life is a node from a start to the next stop.
type life struct {
	host  *tappedHost
	dht   *coord.Coordinator
	store *lifeStore
	// occupied has the connections that its application holds.
	occupied []network.ConnManagementScope
}

// OnHosts returns the stage for a plan.
func OnHosts(t *testing.T, p *Plan) *Hosts {
	s := &Hosts{plan: p, byAddr: map[netip.AddrPort]*hosted{}, random: rand.New(rand.NewPCG(p.Seed, 3))}
	s.net = testnet.WithLatency(t, func(_, _ int) time.Duration { return p.RoundTrip * 2 / 5 })
	s.net.Drop = s.drops
	t.Cleanup(func() {
		for _, n := range s.nodes {
			s.stop(n, false)
		}
	})
	return s
}

// Backdrop implements [Stage].
func (*Hosts) Backdrop() int { return 0 }

// Attackers implements [Stage].
func (*Hosts) Attackers() []*kadt.Peer { return nil }

// Add implements [Stage].
func (s *Hosts) Add(client bool, bootstrap []int) {
	n := &hosted{number: len(s.nodes), client: client, bootstrap: bootstrap, suffers: map[string]*sim.Fault{}}
	n.disk = baddisk.New(datastore.NewMapDatastore())
	var err error
	n.key, _, err = crypto.GenerateEd25519Key(rand.NewChaCha8(kadt.KeyOf(sim.Key(int(s.plan.Seed)<<8 + n.number))))
	n.id, _ = peer.IDFromPrivateKey(n.key) // it fails only without a key
	s.err = cmp.Or(s.err, err)
	s.locked(func() { s.nodes = append(s.nodes, n) })
	s.move(n)
	s.start(n)
}

func (s *Hosts) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

func (s *Hosts) start(n *hosted) {
	states := func([]ma.Multiaddr) []ma.Multiaddr { return s.info(n.number).Addrs }
	l := &life{store: newLifeStore(s, n)}
	h := s.net.HostAt([]ma.Multiaddr{n.listens}, libp2p.Identity(n.key), libp2p.AddrsFactory(states))
	if n.suffers[sim.Foreign] != nil {
		h = testnet.Speaking(h, dialectOf(n.number))
	}
	l.host = &tappedHost{Host: h}
	// Only such a swarm takes our validators. It keeps the plan's other rules.
	swarm := s.plan.Swarm
	swarm.Scope, swarm.Mode = kadt.ScopeAny, kadt.ModeServer
	if n.client {
		swarm.Mode = kadt.ModeClient
	}
	dht, err := coord.New(netadapter.New(l.host, swarm),
		coord.WithConfig(func(c *kadt.Config) {
			*c = s.plan.Config
			// A stock host has room for all of so small a swarm, so the node's own budget stands in.
			c.MaxConnections = s.plan.Connections / 4
		}),
		coord.WithBootstrapFunc(func(context.Context) (peers []peer.AddrInfo, _ error) {
			for _, other := range n.bootstrap {
				peers = append(peers, s.Peer(other).Across(kadt.Internet).Info())
			}
			return peers, nil
		}),
		coord.WithValidator(ranked, kadtest.Versions{}), coord.WithValidator(unranked, kadtest.Unranked{}),
		coord.WithDatastore(l.store), coord.WithClock(skewedClock{clock.New(), s, n}), coord.WithLogger(slog.New(slog.DiscardHandler)))
	l.dht, n.life, s.err = dht, l, cmp.Or(s.err, err)
	if n.suffers[sim.HostFull] != nil {
		l.occupy()
	}
	for _, kind := range []string{sim.Pause, sim.Demote} {
		if f := n.suffers[kind]; f != nil && err == nil {
			s.change(n, *f, true)
		}
	}
}

// dialectOf returns the one that a node speaks if it is foreign.
func dialectOf(node int) testnet.Dialect { return testnet.Dialects()[node%len(testnet.Dialects())] }

// stop ends a node's life, and lets no time pass.
func (s *Hosts) stop(n *hosted, powerCut bool) {
	l := n.life
	if l == nil {
		return
	}
	n.life = nil
	l.store.end(powerCut)
	go func() {
		_ = l.dht.Close() // a full disk makes it fail
		l.release()
		_ = l.host.Close()
	}()
	synctest.Wait()
	if powerCut {
		s.err = cmp.Or(s.err, n.disk.LosePower(context.Background()))
	}
}

func (s *Hosts) info(node int) (info peer.AddrInfo) {
	s.locked(func() { info = peer.AddrInfo{ID: s.nodes[node].id, Addrs: slices.Clone(s.nodes[node].states)} })
	return info
}

// Advance implements [Stage].
func (s *Hosts) Advance(d time.Duration) {
	for end := time.Now().Add(d); ; {
		slices.SortStableFunc(s.endings, func(a, b ending) int { return a.at.Compare(b.at) })
		if len(s.endings) == 0 || s.endings[0].at.After(end) {
			time.Sleep(time.Until(end))
			synctest.Wait()
			return
		}
		next := s.endings[0]
		s.endings = s.endings[1:]
		time.Sleep(time.Until(next.at))
		next.do()
	}
}

// Peer implements [Stage].
func (s *Hosts) Peer(node int) *kadt.Peer { return kadt.PeerFromInfo(s.info(node)) }

// Status implements [Stage].
func (s *Hosts) Status(node int) Status {
	dht := s.nodes[node].dht
	inner := dht.Status()
	status := Status{Joined: inner.Joined, Reason: inner.Reason, Undialable: inner.Undialable}
	for _, conn := range s.nodes[node].host.Network().Conns() {
		if conn.Stat().Direction == network.DirOutbound {
			status.Opened++
		}
	}
	for _, info := range dht.Peers() {
		status.Table = append(status.Table, kadt.PeerFromInfo(info))
	}
	return status
}

// Value implements [Stage].
func (s *Hosts) Value(node int, key string) string {
	value, err := s.nodes[node].dht.GetValue(context.Background(), key, p2prouting.Offline)
	if !errors.Is(err, p2prouting.ErrNotFound) {
		s.err = cmp.Or(s.err, err)
	}
	return string(value)
}

// Providers implements [Stage].
func (s *Hosts) Providers(node int, key string) []peer.ID {
	providers, err := s.nodes[node].host.providers(key)
	s.err = cmp.Or(s.err, err)
	return providers
}

// Kept implements [Stage].
func (s *Hosts) Kept(node int, key string) *kadt.Item {
	p, err := s.nodes[node].dht.Publication(key)
	if err != nil {
		return nil
	}
	return &kadt.Item{Holders: p.Holders, Pending: p.Pending, Lacking: p.Lacking}
}

// Dialed implements [Stage].
func (s *Hosts) Dialed(node, to int) bool {
	outbound := func(c network.Conn) bool { return c.Stat().Direction == network.DirOutbound }
	return slices.ContainsFunc(s.nodes[node].host.Network().ConnsToPeer(s.nodes[to].id), outbound)
}

// Requests implements [Stage].
func (*Hosts) Requests() int { return 0 }

// Err implements [Stage].
func (s *Hosts) Err() error { return s.err }
