package republish

import (
	"cmp"
	"math"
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
	fewest, smallest int
	gate             backoff.Gate
}

// notePublished takes items as they stand after a write.
func (s *Sweep) notePublished(items []kadt.Item) {
	g := &s.growth
	for _, item := range items {
		if !item.Pending {
			g.fewest = min(cmp.Or(g.fewest, item.Holders), item.Holders)
		}
	}
	if size := int(min(math.Ceil(s.size()), math.MaxInt32)); size > 0 {
		g.smallest = min(cmp.Or(g.smallest, size), size)
	}
}

// tooFew is the most holders that are only half of what a key could have now.
func (s *Sweep) tooFew() int { return int(min(s.size()-1, float64(s.cfg.BucketSize))) / 2 }

func (s *Sweep) outgrown() bool {
	g := &s.growth
	return g.smallest > 0 && s.size() >= outgrownAt*float64(max(g.smallest, s.cfg.BucketSize/2))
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

// saveGrowth keeps the smallest size for a restart. A greater one waits until its pass is through.
func (s *Sweep) saveGrowth(out []kadt.Command) []kadt.Command {
	saved, smallest := s.cycle.cursor.SwarmSize, s.growth.smallest
	if s.follow.enabled || smallest == 0 || smallest == saved || (saved != 0 && smallest > saved && !s.caughtUp()) {
		return out
	}
	s.cycle.cursor.SwarmSize = smallest
	return append(out, kadt.Command{Kind: kadt.Save, Page: &kadt.Page{Cursor: new(s.cycle.cursor)}})
}
