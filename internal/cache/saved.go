package cache

import (
	"math"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/region"
	"github.com/kadenza-dht/kadenza/kadt"
)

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
		page := &kadt.Page{From: part.From, To: part.To(), Before: cl.surveyed.time()}
		for i := range cl.entries {
			e := &cl.entries[i]
			_, e.listed = slices.BinarySearch(servers, e.head)
			page.Servers = append(page.Servers, e.server())
		}
		out = append(out, kadt.Command{Kind: kadt.SaveServers, Page: page})
	}
	return out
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
