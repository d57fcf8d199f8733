package cache

import (
	"math"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/region"
	"github.com/kadenza-dht/kadenza/kadt"
)

// saveDelay is how long a change waits, so that others can share its write.
const saveDelay = 10 * time.Second

func (e *entry) server() kadt.Server {
	s := kadt.Server{Peer: e.peer, Named: e.named.time(), Listed: e.listed, RoundTrip: time.Duration(e.roundTrip) * time.Millisecond}
	switch e.verdict {
	case alive:
		s.Answered = e.asked.time()
	case dead, unusable:
		s.Failed = e.asked.time()
	case untried:
	}
	return s
}

// surveyed takes the servers of a region, which must be made of whole cells. It returns the
// commands that save them.
func (c *Cache) surveyed(now kadt.Time, r region.Region, servers []uint64, out []kadt.Command) []kadt.Command {
	if c.cells == nil {
		c.cells = new([cells]cell)
	}
	slices.Sort(servers)
	for _, part := range r.Split(cellBits) {
		cl := &c.cells[cellOf(part.From)]
		c.purge(cl, c.horizon(now))
		cl.surveyed = secondOf(now)
		for i := range cl.entries {
			e := &cl.entries[i]
			_, e.listed = slices.BinarySearch(servers, e.head)
		}
		out = append(out, c.save(cellOf(part.From)))
	}
	return out
}

// saveChanges saves the cells that have changed, once that is due.
func (c *Cache) saveChanges(now kadt.Time, out []kadt.Command) []kadt.Command {
	if c.saveAt == 0 || now < c.saveAt {
		return out
	}
	c.saveAt = 0
	for i := range c.cells {
		if c.cells[i].changed {
			out = append(out, c.save(i))
		}
	}
	return out
}

func (c *Cache) save(cell int) kadt.Command {
	cl, r := &c.cells[cell], region.Around(uint64(cell)<<(64-cellBits), cellBits)
	cl.changed = false
	page := &kadt.Page{From: r.From, To: r.To(), Before: cl.surveyed.time()}
	for i := range cl.entries {
		page.Servers = append(page.Servers, cl.entries[i].server())
	}
	return kadt.Command{Kind: kadt.SaveServers, Page: page}
}

// surveying notes that a survey of a region begins, which will find again what was lost there.
func (c *Cache) surveying(r region.Region) {
	for i := cellOf(r.From); c.cells != nil && i <= cellOf(r.To()); i++ {
		c.cells[i].cramped = false
	}
}

// recall takes a page that was saved. The swarm's rules and the bounds may have changed since.
func (c *Cache) recall(now kadt.Time, page *kadt.Page) {
	if c.cells == nil {
		c.cells = new([cells]cell)
	}
	c.cells[cellOf(page.From)].surveyed = secondOf(min(max(page.Before, 0), now))
	past := func(t kadt.Time) second { return secondOf(min(max(t, 0), now)) }
	for _, s := range page.Servers {
		p := c.rules.One(s.Peer)
		if p == nil || c.find(p) != nil {
			continue
		}
		e := entry{head: p.Key().Head(), peer: p, named: past(s.Named), asked: past(max(s.Answered, s.Failed)), listed: s.Listed}
		e.roundTrip = uint16(min(max(s.RoundTrip.Milliseconds(), 0), math.MaxUint16))
		switch {
		case s.Failed > s.Answered:
			e.verdict = dead
		case s.Answered > 0:
			e.verdict = alive
		}
		c.insert(now, e)
	}
}
