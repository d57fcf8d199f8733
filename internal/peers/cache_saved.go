package peers

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/region"
	"github.com/kadenza-dht/kadenza/kadt"
)

// saveDelay is how long a change waits, so that others can share its write.
const saveDelay = 10 * time.Second

func (c *Cache) server(now kadt.Time, e *entry) kadt.Server {
	s := kadt.Server{Peer: e.peer, Named: e.named.time(), Listed: e.listed, RoundTrip: time.Duration(e.roundTrip) * time.Millisecond}
	if r := c.book.find(e.peer.Key()); c.book.HealthOf(now, r, e.peer) >= Dead {
		s.Failed = secondOf(r.trouble.at).time()
	} else {
		s.Answered = e.answered.time()
	}
	return s
}

// changed takes the news that a server has died or come back. Only surveyed cells are saved.
func (c *Cache) changed(now kadt.Time, key kadt.Key) {
	if c.cells == nil {
		return
	}
	cl := &c.cells[CellOf(key.Head())]
	if _, cached := cl.search(key.Head()); cached && cl.surveyed != 0 {
		cl.changed, c.saveAt = true, cmp.Or(c.saveAt, now.Add(saveDelay))
	}
}

// Surveyed takes the servers of a region, which must be made of whole cells. It returns the
// commands that save them.
func (c *Cache) Surveyed(now kadt.Time, r region.Region, servers []uint64, out []kadt.Command) []kadt.Command {
	if c.cells == nil {
		c.cells = new([Cells]cell)
	}
	slices.Sort(servers)
	for _, part := range r.Split(CellBits) {
		cl := &c.cells[CellOf(part.From)]
		c.purge(cl, c.horizon(now))
		cl.surveyed = secondOf(now)
		for i := range cl.entries {
			e := &cl.entries[i]
			_, e.listed = slices.BinarySearch(servers, e.head)
		}
		out = append(out, c.save(now, CellOf(part.From)))
	}
	return out
}

// SaveTime is when some cells are due to be saved.
func (c *Cache) SaveTime() kadt.Time { return cmp.Or(c.saveAt, kadt.Never) }

// SaveChanges saves the cells that have changed, once that is due.
func (c *Cache) SaveChanges(now kadt.Time, out []kadt.Command) []kadt.Command {
	if c.saveAt == 0 || now < c.saveAt {
		return out
	}
	c.saveAt = 0
	for i := range c.cells {
		if c.cells[i].changed {
			out = append(out, c.save(now, i))
		}
	}
	return out
}

func (c *Cache) save(now kadt.Time, cell int) kadt.Command {
	cl, r := &c.cells[cell], region.Around(uint64(cell)<<(64-CellBits), CellBits)
	cl.changed = false
	page := &kadt.Page{From: r.From, To: r.To(), Before: cl.surveyed.time()}
	for i := range cl.entries {
		page.Servers = append(page.Servers, c.server(now, &cl.entries[i]))
	}
	return kadt.Command{Kind: kadt.SaveServers, Page: page}
}

// Surveying notes that a survey of a region begins, which will find again what was lost there.
func (c *Cache) Surveying(r region.Region) {
	for i := CellOf(r.From); c.cells != nil && i <= CellOf(r.To()); i++ {
		c.cells[i].cramped = false
	}
}

// Recall takes a page that was saved. The swarm's rules and the bounds may have changed since.
// It returns when the page's cell was surveyed.
func (c *Cache) Recall(now kadt.Time, page *kadt.Page) kadt.Time {
	if c.cells == nil {
		c.cells = new([Cells]cell)
	}
	c.cells[CellOf(page.From)].surveyed = secondOf(min(max(page.Before, 0), now))
	past := func(t kadt.Time) second { return secondOf(min(max(t, 0), now)) }
	for _, s := range page.Servers {
		p := c.rules.One(s.Peer)
		if p == nil || c.find(p) != nil {
			continue
		}
		e := entry{head: p.Key().Head(), peer: p, named: past(s.Named), answered: past(s.Answered), listed: s.Listed}
		e.roundTrip = uint16(min(max(s.RoundTrip.Milliseconds(), 0), math.MaxUint16))
		if s.Failed > s.Answered {
			e.named = max(e.named, past(s.Failed))
			c.book.recallDead(now, p, past(s.Failed).time())
		}
		c.insert(now, e)
	}
	return c.cells[CellOf(page.From)].surveyed.time()
}
