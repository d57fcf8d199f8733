package republish

import "github.com/kadenza-dht/kadenza/kadt"

// totals counts the writes of keys by their outcomes.
type totals struct{ published, failed, copies uint64 }

func (t *totals) add(items []kadt.Item) {
	for i := range items {
		if items[i].Pending {
			t.failed++
		} else {
			t.published, t.copies = t.published+1, t.copies+uint64(items[i].Holders)
		}
	}
}

// Progress says how the work stands.
func (s *Sweep) Progress(now kadt.Time) (p kadt.Republishing) {
	if !s.HasKeys() {
		return p
	}
	p.Offset = max(now.Sub(s.cycle.began(now)), 0)
	p.Published, p.Failed, p.Copies = s.totals.published, s.totals.failed, s.totals.copies
	if s.joined() {
		p.Depth, p.Next, p.NextIn = max(s.regionDepth(), minCycleDepth), s.cycle.cursor.Position, max(s.cycle.cursor.Due.Sub(now), 0)
	}
	for i := range s.jobs {
		for _, item := range s.jobs[i].page.Items {
			if item.Pending {
				p.Announcing++
			} else {
				p.Renewing++
			}
		}
	}
	return p
}
