package peers

import (
	"cmp"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// CellBits is how many bits of a key choose its cell.
	CellBits = 8
	// Cells is the number of parts into which the cache cuts the keyspace.
	Cells = 1 << CellBits
	// memoryIntervals is how many survey intervals any news of a server counts for.
	memoryIntervals = 3
)

// Cache remembers the servers of the swarm, so that an operation can begin where it will end (as
// in Storj's overlay cache, and Accordion). It stays empty if the configuration gives it no room.
//
// All of it is hearsay, or old news. It never enters the routing table and is never served, and a
// lookup that starts from it checks it against a path from the table.
type Cache struct {
	cfg   *kadt.Config
	book  *Book
	rules Rules
	// cells is nil until something has been learnt. The peers of one reply lie close together,
	// so they are found in the same few.
	cells *[Cells]cell
	// entries and bytes count what the cells hold, expired or not.
	entries, bytes int
	// hand is the cell at which the next search for room begins.
	hand uint8
	// saveAt is when the cells that have changed are saved, or zero if none has.
	saveAt kadt.Time
}

type cell struct {
	// entries is sorted by head. Of two servers with one head it has the first.
	entries []entry
	// surveyed is when a survey last listed all its servers, or zero.
	surveyed second
	// cramped says that it has since lost a server for want of room.
	cramped bool
	// changed says that one of its servers has died or come back since it was saved.
	changed bool
}

type entry struct {
	head uint64
	peer *kadt.Peer
	// named is when a reply last named it, and answered when it last did. Either may be zero.
	named, answered second
	// roundTrip is in milliseconds, and zero until it has answered.
	roundTrip uint16
	// listed says that the last survey of its cell has come to it, starting from the table.
	listed bool
}

// second is a time in whole seconds, which keeps an entry small.
type second uint32

func secondOf(t kadt.Time) second { return second(t / kadt.Time(time.Second)) }

func (s second) time() kadt.Time { return kadt.Time(s) * kadt.Time(time.Second) }

// Interval is the time from one survey of a cell to the next.
func (c *Cache) Interval() time.Duration {
	return cmp.Or(c.cfg.SurveyInterval, kadt.DefaultConfig().SurveyInterval)
}

// memory is how long any news of a server counts.
func (c *Cache) memory() time.Duration { return memoryIntervals * c.Interval() }

// horizon returns the time up to which news is forgotten.
func (c *Cache) horizon(now kadt.Time) second { return secondOf(max(now.Add(-c.memory()), 0)) }

func (e *entry) expired(horizon second) bool { return max(e.named, e.answered) <= horizon }

// usable reports whether an entry may well be a live server. One that has only been named, and has
// come to us, would answer whether or not it can be dialled.
func (c *Cache) usable(now kadt.Time, e *entry, horizon second) bool {
	return !e.expired(horizon) && c.book.Health(now, e.peer) < Dead && (e.answered != 0 || !c.book.InDoubt(e.peer.Key()))
}

// proven reports whether a server has answered, and has not failed since.
func (c *Cache) proven(now kadt.Time, e *entry, horizon second) bool {
	return e.answered > horizon && c.book.Health(now, e.peer) < Dead
}

// CellOf returns the cell of a position.
func CellOf(head uint64) int { return int(head >> (64 - CellBits)) }

// search returns the index at which a head is, or belongs.
func (cl *cell) search(head uint64) (int, bool) {
	i := 0
	for high := len(cl.entries); i < high; {
		if middle := (i + high) / 2; cl.entries[middle].head < head {
			i = middle + 1
		} else {
			high = middle
		}
	}
	return i, i < len(cl.entries) && cl.entries[i].head == head
}

// find returns nil for a stranger. The pointer holds until the next insert.
func (c *Cache) find(p *kadt.Peer) *entry {
	if c.cells == nil {
		return nil
	}
	head := p.Key().Head()
	cl := &c.cells[CellOf(head)]
	i, found := cl.search(head)
	if !found {
		return nil
	}
	if e := &cl.entries[i]; e.peer == p || e.peer.Key() == p.Key() {
		return e
	}
	return nil
}

// hasAt reports whether a server has answered at any of its addresses.
func (c *Cache) hasAt(p *kadt.Peer) bool {
	e := c.find(p)
	return e != nil && e.answered != 0 && slices.ContainsFunc(p.Addrs(), func(a kadt.Addr) bool { return slices.Contains(e.peer.Addrs(), a) })
}

// roundTrip returns that of p's last reply, or zero.
func (c *Cache) roundTrip(p *kadt.Peer) time.Duration {
	if e := c.find(p); e != nil {
		return time.Duration(e.roundTrip) * time.Millisecond
	}
	return 0
}

// nearest returns the n usable entries that are closest to a key, closest first. With
// onlyListed, it takes nobody's word in the cells that are complete.
func (c *Cache) nearest(now kadt.Time, key uint64, n int, onlyListed bool) (found []entry) {
	horizon := c.horizon(now)
	for distance := 0; c.cells != nil && distance < Cells && len(found) < n; distance++ {
		i := CellOf(key) ^ distance
		strict := onlyListed && c.complete(now, i)
		for _, e := range c.cells[i].entries {
			if (e.listed || !strict) && c.usable(now, &e, horizon) {
				found = append(found, e)
			}
		}
	}
	slices.SortFunc(found, func(a, b entry) int { return cmp.Compare(a.head^key, b.head^key) })
	return found[:min(n, len(found))]
}

// Nearest returns the n servers closest to a key that are not known to be dead, closest first.
func (c *Cache) Nearest(now kadt.Time, key kadt.Key, n int) (servers []kadt.Server) {
	for _, e := range c.nearest(now, key.Head(), n, false) {
		servers = append(servers, c.server(now, &e))
	}
	return servers
}

// Size counts the servers that are not known to be dead, and the bytes that the cache takes.
func (c *Cache) Size(now kadt.Time) (servers, bytes int) {
	horizon := c.horizon(now)
	for i := 0; c.cells != nil && i < Cells; i++ {
		for _, e := range c.cells[i].entries {
			if c.usable(now, &e, horizon) {
				servers++
			}
		}
	}
	return servers, c.bytes
}

// Coverage is the share of the keyspace whose servers a survey has listed of late.
func (c *Cache) Coverage(now kadt.Time) float64 {
	n := 0
	for i := 0; c.cells != nil && i < Cells; i++ {
		if c.complete(now, i) {
			n++
		}
	}
	return float64(n) / Cells
}

func (c *Cache) complete(now kadt.Time, cell int) bool {
	return !c.Lapsed(now, cell) && !c.cells[cell].cramped
}

// Lapsed reports whether a cell has missed its survey, or never had one.
func (c *Cache) Lapsed(now kadt.Time, cell int) bool {
	return c.cells == nil || c.cells[cell].surveyed == 0 || now.Sub(c.cells[cell].surveyed.time()) > 2*c.Interval()
}
