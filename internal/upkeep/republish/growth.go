package republish

import (
	"cmp"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// A swarm that has grown outgrownAt times may have displaced all holders of a key. Its estimate is
	// never that far off by chance.
	outgrownAt = 4
	// While passes do not find keys more holders, their gaps grow from minGrowthGap to the refresh interval.
	minGrowthGap = 10 * time.Second
)

// growth starts a pass when the swarm could hold keys much better than it did when they were written.
// Where records follow their neighbourhood, that does it instead.
type growth struct {
	// fewest is the fewest holders that a key may have, and smallest the size of the swarm at the
	// earliest write that has not been made up for. Either is zero if there is none.
	fewest   int
	smallest float64
	gate     backoff.Gate
}

// notePublished takes items as they stand after a write.
func (s *Sweep) notePublished(items []kadt.Item) {
	g := &s.growth
	for _, item := range items {
		if !item.Pending {
			g.fewest = min(cmp.Or(g.fewest, item.Holders), item.Holders)
		}
	}
	if size := s.size(); size > 0 {
		g.smallest = min(cmp.Or(g.smallest, size), size)
	}
}

// tooFew is the most holders that are only half of what a key could have now.
func (s *Sweep) tooFew() int { return int(min(s.size()-1, float64(s.cfg.BucketSize))) / 2 }

func (s *Sweep) outgrown() bool {
	g := &s.growth
	return g.smallest > 0 && s.size() >= outgrownAt*max(g.smallest, float64(s.cfg.BucketSize)/2)
}

// growthTime is when the next such pass begins.
func (s *Sweep) growthTime() kadt.Time {
	g := &s.growth
	heldByFew := g.fewest > 0 && g.fewest <= s.tooFew()
	if s.follow.enabled || (!heldByFew && !s.outgrown()) {
		return kadt.Never
	}
	return g.gate.Opens()
}

func (s *Sweep) followGrowth(now kadt.Time) {
	g := &s.growth
	if now < s.growthTime() {
		return
	}
	s.pass.begin()
	s.pass.holders = s.tooFew()
	g.fewest = s.pass.holders + 1 // the pass leaves those alone
	if s.outgrown() {
		s.pass.before, g.smallest = now, 0
	}
	g.gate.Pass(now, backoff.Policy{First: minGrowthGap, Most: s.cfg.RefreshInterval, Factor: 4})
}
