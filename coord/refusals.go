package coord

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/kadenza-dht/kadenza/kadt"
)

// refusalMemory is how long the status warns of a refusal, and the least time between two lines of the log about one limit.
const refusalMemory = time.Minute

// hostRefusals is what the host has refused lately, by the limit that was met.
type hostRefusals struct {
	// news has a token while there is something to log.
	news chan struct{}

	mu      sync.Mutex
	byLimit map[string]refusal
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

// hostRefused may be called under the resource manager's locks, so it leaves the log to [Coordinator.watchHealth].
func (c *Coordinator) hostRefused(limit string, remote ma.Multiaddr) {
	c.metrics.refuse("host " + limit)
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
		logger := c.logger.With("limit", limit, "times", r.unlogged)
		if r.remote != nil {
			logger = logger.With("address", r.remote.String())
		}
		logger.Warn("the host has refused something at one of its limits")
	}
}

func (h *hostRefusals) takeDue(now kadt.Time) map[string]refusal {
	h.mu.Lock()
	defer h.mu.Unlock()
	due := map[string]refusal{}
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
func (h *hostRefusals) warning(now kadt.Time) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	var limits []string
	for _, limit := range slices.Sorted(maps.Keys(h.byLimit)) {
		switch r := h.byLimit[limit]; {
		case now.Sub(r.last) >= refusalMemory:
		case r.remote != nil:
			limits = append(limits, fmt.Sprintf("%s (last with %s)", limit, r.remote))
		default:
			limits = append(limits, limit)
		}
	}
	if limits == nil {
		return ""
	}
	return "in the last minute the host has met its limit of " + strings.Join(limits, " and of ")
}
