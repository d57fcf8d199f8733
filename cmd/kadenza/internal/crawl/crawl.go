// Package crawl lists every server of a swarm. It drives the survey that a node uses for its
// cache and its sweep, region by region, at a pace of its own.
package crawl

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/kadenza-dht/kadenza/internal/basic/region"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

const (
	// maxServers bounds a crawl, since servers can make up peers without end.
	maxServers = 1 << 20
	// maxSurveys run at once, so that none waits for the dead of another.
	maxSurveys = 4
)

// Server is what a visit found.
type Server struct {
	Peer *kadt.Peer
	// Problem is empty if it answered, in Took.
	Problem string
	Took    time.Duration
}

type crawler struct {
	adapter *netadapter.Adapter
	swarm   kadt.Swarm
	cfg     kadt.Config
	pace    *rate.Limiter
	// size estimates the swarm, once the first lookup has ended.
	size float64

	mu sync.Mutex
	// seeds are the peers to start from: the first ones, and all that have answered.
	seeds []*kadt.Peer
	// answered holds the servers that have.
	answered map[kadt.Key]bool
	// failures has the last of each server that has not.
	failures map[kadt.Key]Server
	visited  func(Server)
}

// Run surveys the whole keyspace, starting from seeds, with at most perSecond requests a second.
// visited is called once for each server and never concurrently: as soon as it has answered, or
// at the end if it has not.
func Run(ctx context.Context, adapter *netadapter.Adapter, seeds []*kadt.Peer, perSecond float64, visited func(Server)) error {
	c := &crawler{
		adapter: adapter, swarm: adapter.Swarm(), cfg: kadt.DefaultConfig(), pace: rate.NewLimiter(rate.Limit(perSecond), 1),
		seeds: seeds, answered: map[kadt.Key]bool{}, failures: map[kadt.Key]Server{}, visited: visited,
	}
	c.swarm.GroupPerReply = 0 // a list of servers has those that share a network too
	if err := adapter.Open(&c.cfg, netadapter.Node{Deliver: func(kadt.Event) {}}); err != nil {
		return err
	}
	defer adapter.Close()
	defer c.reportFailures()

	// The closest servers to any key show how many there are.
	anywhere, _ := kadt.TargetUnder(0, 0, rand.Uint64())
	sample := c.drive(ctx, &kadt.Task{Kind: kadt.TaskClosest, Target: anywhere})
	if len(sample.Peers) == 0 {
		return ctx.Err()
	}
	farthest := sample.Peers[len(sample.Peers)-1].Key().Head() ^ anywhere.Key.Head()
	c.size = float64(len(sample.Peers)) * (1 << 64) / (float64(farthest) + 1)

	var surveys errgroup.Group
	surveys.SetLimit(maxSurveys)
	for _, r := range (region.Region{}).Split(region.Depth(c.size, c.cfg.BucketSize)) {
		surveys.Go(func() error { return c.survey(ctx, r) })
	}
	return surveys.Wait()
}

func (c *crawler) survey(ctx context.Context, r region.Region) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	result := c.drive(ctx, r.Survey(rand.Uint64()))
	if result.Err != nil {
		return cmp.Or(ctx.Err(), fmt.Errorf("a part of the swarm could not be listed: %w", result.Err))
	}
	for _, half := range r.Rest(result) {
		if err := c.survey(ctx, half); err != nil {
			return err
		}
	}
	return nil
}

// nearestSeeds returns the seeds to start from for a key.
func (c *crawler) nearestSeeds(key kadt.Key) []*kadt.Peer {
	c.mu.Lock()
	defer c.mu.Unlock()
	slices.SortFunc(c.seeds, func(a, b *kadt.Peer) int { return key.CompareDistance(a.Key(), b.Key()) })
	return slices.Clone(c.seeds[:min(len(c.seeds), 2*c.cfg.BucketSize)])
}

// note takes what a request has shown of a server, and reports whether there is room for more.
func (c *crawler) note(s Server) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch key := s.Peer.Key(); {
	case c.answered[key]:
	case s.Problem != "":
		c.failures[key] = s
	default:
		delete(c.failures, key)
		c.answered[key], c.seeds = true, append(c.seeds, s.Peer)
		c.visited(s)
	}
	return len(c.answered)+len(c.failures) < maxServers
}

func (c *crawler) reportFailures() {
	for _, key := range slices.SortedFunc(maps.Keys(c.failures), kadt.Key.Compare) {
		c.visited(c.failures[key])
	}
}
