// Package crawl lists every server of a swarm.
package crawl

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

const (
	// maxServers bounds a crawl, since servers can make up peers without end.
	maxServers = 1 << 20
	maxVisits  = 256
	// witnesses is how many servers are asked about each distant subtree.
	witnesses = 4
)

// Server is what a visit found.
type Server struct {
	Peer *kadt.Peer
	// Problem is empty if it answered, in Took.
	Problem string
	Took    time.Duration
}

type subtree struct {
	head  uint64
	depth int
}

type crawler struct {
	adapter *netadapter.Adapter
	cfg     kadt.Config
	pace    *rate.Limiter

	mu sync.Mutex
	// known has each peer with all addresses that have been heard for it.
	known map[kadt.Key]*kadt.Peer
	queue []kadt.Key
	asked map[subtree]int
}

// Run visits each server once, starting from seeds, with at most perSecond
// requests a second and one at a time to any server. It asks each for its
// neighbours, and a few about every subtree beyond their own. visited is called
// from one goroutine.
func Run(ctx context.Context, adapter *netadapter.Adapter, seeds []*kadt.Peer, perSecond float64, visited func(Server)) error {
	c := &crawler{
		adapter: adapter, cfg: kadt.DefaultConfig(), pace: rate.NewLimiter(rate.Limit(perSecond), 1),
		known: map[kadt.Key]*kadt.Peer{}, asked: map[subtree]int{},
	}
	if err := adapter.Open(&c.cfg, netadapter.Node{Deliver: func(kadt.Event) {}}); err != nil {
		return err
	}
	defer adapter.Close()
	c.learn(seeds)

	results := make(chan Server)
	for visiting := 0; ; visiting-- {
		c.mu.Lock()
		for ; len(c.queue) > 0 && visiting < maxVisits && ctx.Err() == nil; visiting++ {
			key := c.queue[0]
			c.queue = c.queue[1:]
			go func() { results <- c.visit(ctx, key) }()
		}
		c.mu.Unlock()
		if visiting == 0 {
			return ctx.Err()
		}
		// A visit that we cut short says nothing about the server.
		if server := <-results; server.Problem == "" || ctx.Err() == nil {
			visited(server)
		}
	}
}

func (c *crawler) learn(peers []*kadt.Peer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, p := range peers {
		if old := c.known[p.Key()]; old != nil {
			c.known[p.Key()] = old.Merge(p)
		} else if len(c.known) < maxServers && p.ID() != c.adapter.Host().ID() {
			c.known[p.Key()], c.queue = p, append(c.queue, p.Key())
		}
	}
}

func (c *crawler) visit(ctx context.Context, key kadt.Key) Server {
	server, neighbours := c.ask(ctx, key, nil)
	defer func() { _ = c.adapter.Host().Network().ClosePeer(server.Peer.ID()) }()
	if server.Problem != "" || len(neighbours) < c.cfg.BucketSize {
		return server // a short reply is its whole table
	}
	// Its buckets beyond that of its farthest neighbour were in the reply.
	farthest := slices.MaxFunc(neighbours, func(a, b *kadt.Peer) int { return key.CompareDistance(a.Key(), b.Key()) })
	for depth := range min(key.CommonPrefixLength(farthest.Key())+1, 64) {
		sibling := subtree{(key.Head() ^ 1<<(63-depth)) >> (63 - depth) << (63 - depth), depth + 1}
		if !c.claim(sibling) {
			continue
		}
		if target, ok := kadt.TargetUnder(sibling.head, sibling.depth, rand.Uint64()); ok {
			c.ask(ctx, key, &target)
		}
	}
	return server
}

func (c *crawler) claim(s subtree) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.asked[s]++
	return c.asked[s] <= witnesses
}

// ask sends one FIND_NODE: for target, or else for the server itself.
func (c *crawler) ask(ctx context.Context, key kadt.Key, target *kadt.Target) (Server, []*kadt.Peer) {
	// Limiter.Wait would give up early if ctx has a deadline.
	turn := time.NewTimer(c.pace.Reserve().Delay())
	defer turn.Stop()
	select {
	case <-turn.C:
	case <-ctx.Done():
	}
	c.mu.Lock()
	server := Server{Peer: c.known[key]}
	c.mu.Unlock()
	if target == nil {
		target = new(server.Peer.Target())
	}

	ctx, cancel := context.WithTimeout(ctx, c.cfg.RequestTimeout)
	defer cancel()
	start := time.Now()
	ev := c.adapter.Send(ctx, kadt.Command{Peer: server.Peer, Request: &kadt.Message{Type: kadt.FindNode, Key: target.Preimage}})
	if ev.Kind == kadt.Failed {
		if ev.Cause == kadt.Aborted {
			ev.Cause = kadt.TimedOut
		}
		server.Problem = ev.Failure()
		return server, nil
	}
	server.Took = time.Since(start)
	if ev.Peer != nil {
		server.Peer = server.Peer.Merge(ev.Peer)
	}
	c.learn(ev.Reply.Closer)
	return server, ev.Reply.Closer
}
