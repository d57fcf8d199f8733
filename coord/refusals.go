package coord

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/kadenza-dht/kadenza/kadt"
)

// refusalMemory is how long the status warns of a refusal, and the least time between two lines of the log about one limit.
const refusalMemory = time.Minute

// refusals is what the node or its host has refused lately, by the limit that was met.
type refusals struct {
	// news has a token while there is something to log.
	news chan struct{}

	mu      sync.Mutex
	byLimit map[limit]refusal
}

type limit struct {
	name   string
	ofHost bool
}

type refusal struct {
	last, logged kadt.Time
	// remote is that of the last, if it is known.
	remote   ma.Multiaddr
	unlogged int
}

func (r refusal) due(now kadt.Time) bool {
	return r.unlogged > 0 && (r.logged == 0 || now.Sub(r.logged) >= refusalMemory)
}

// refuse counts a refused request. It is logged too if an operator can raise its limit.
func (c *Coordinator) refuse(reason string) {
	c.metrics.refuse(reason)
	if slices.Contains([]string{"streams", "requests", "quota", "watches", "oversized"}, reason) {
		c.metLimit(limit{name: reason}, nil)
	}
}

func (c *Coordinator) hostRefused(name string, remote ma.Multiaddr) {
	c.metrics.refuse("host " + name)
	c.metLimit(limit{name: name, ofHost: true}, remote)
}

// metLimit may be called under the resource manager's locks, so it leaves the log to [Coordinator.watchHealth].
func (c *Coordinator) metLimit(limit limit, remote ma.Multiaddr) {
	c.refusals.mu.Lock()
	defer c.refusals.mu.Unlock()
	r := c.refusals.byLimit[limit]
	r.last, r.remote, r.unlogged = c.wallTime(), remote, r.unlogged+1
	c.refusals.byLimit[limit] = r
	if r.due(r.last) {
		select {
		case c.refusals.news <- struct{}{}:
		default:
		}
	}
}

func (c *Coordinator) logRefusals() {
	for limit, r := range c.refusals.takeDue(c.wallTime()) {
		logger := c.logger.With("limit", limit.name, "times", r.unlogged)
		if r.remote != nil {
			logger = logger.With("address", r.remote.String())
		}
		if limit.ofHost {
			logger.Warn("the host has refused something at one of its limits")
		} else {
			logger.Warn("the node has refused a request at one of its limits")
		}
	}
}

func (h *refusals) takeDue(now kadt.Time) map[limit]refusal {
	h.mu.Lock()
	defer h.mu.Unlock()
	due := map[limit]refusal{}
	for limit, r := range h.byLimit {
		if r.due(now) {
			due[limit] = r
			r.logged, r.unlogged = now, 0
			h.byLimit[limit] = r
		}
	}
	return due
}

// warning is empty if the host has refused nothing lately.
func (h *refusals) warning(now kadt.Time) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	var limits []string
	for limit, r := range h.byLimit {
		switch {
		case !limit.ofHost, now.Sub(r.last) >= refusalMemory:
		case r.remote != nil:
			limits = append(limits, fmt.Sprintf("%s (last with %s)", limit.name, r.remote))
		default:
			limits = append(limits, limit.name)
		}
	}
	if limits == nil {
		return ""
	}
	slices.Sort(limits)
	return "in the last minute the host has met its limit of " + strings.Join(limits, " and of ")
}
