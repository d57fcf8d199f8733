package peers

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// perEntry and perAddr are the bytes that an entry and its peer take besides their texts,
	// and each address does, with the allocator's rounding and a slice's spare room.
	perEntry, perAddr = 184, 48
	// evictionSample is how many entries are looked at to find one that can go.
	evictionSample = 64
)

func sizeOf(p *kadt.Peer) int {
	size := perEntry + len(p.ID())
	for _, addr := range p.Addrs() {
		size += perAddr + len(addr.Raw())
	}
	return size
}

func (c *Cache) off() bool { return c.cfg.CacheEntries == 0 || c.cfg.CacheBytes == 0 }

// rank orders entries from the first to go to the last: the expired, then names, then servers that
// have answered, and the oldest of each first. Anybody can name a server, so no name displaces an answer.
func (c *Cache) rank(now kadt.Time, e *entry, horizon second) uint64 {
	const named, proven = 1 << 32, 2 << 32
	switch {
	case e.expired(horizon):
		return 0
	case c.proven(now, e, horizon):
		return proven | uint64(e.answered)
	default:
		return named | uint64(max(e.named, e.answered))
	}
}

// insert adds a stranger's entry, if there is room or it can make some.
func (c *Cache) insert(now kadt.Time, e entry) {
	if c.cells == nil {
		c.cells = new([Cells]cell)
	}
	cl, horizon, size := &c.cells[CellOf(e.head)], c.horizon(now), sizeOf(e.peer)
	if len(cl.entries) == cap(cl.entries) {
		c.purge(cl, horizon)
	}
	for c.entries >= c.cfg.CacheEntries || c.bytes+size > c.cfg.CacheBytes {
		if !c.evictFor(now, &e, horizon) {
			cl.cramped = cl.cramped || c.proven(now, &e, horizon)
			return
		}
	}
	if i, taken := cl.search(e.head); !taken {
		cl.entries = slices.Insert(cl.entries, i, e)
		c.entries, c.bytes = c.entries+1, c.bytes+size
	}
}

// readdress gives an entry other addresses. It invalidates all pointers to entries.
func (c *Cache) readdress(now kadt.Time, e *entry, p *kadt.Peer) {
	if e.peer == p {
		return
	}
	growth := sizeOf(p) - sizeOf(e.peer)
	if c.bytes+growth <= c.cfg.CacheBytes {
		e.peer, c.bytes = p, c.bytes+growth
		return
	}
	cl, moved := &c.cells[CellOf(e.head)], *e
	i, _ := cl.search(e.head)
	c.remove(cl, i)
	moved.peer = p
	c.insert(now, moved)
}

func (c *Cache) remove(cl *cell, i int) {
	c.entries, c.bytes = c.entries-1, c.bytes-sizeOf(cl.entries[i].peer)
	cl.entries = slices.Delete(cl.entries, i, i+1)
	if 4*len(cl.entries) < cap(cl.entries) {
		cl.entries = slices.Clone(cl.entries) // or a flood would leave its room behind
	}
}

func (c *Cache) purge(cl *cell, horizon second) {
	for i := len(cl.entries) - 1; i >= 0; i-- {
		if cl.entries[i].expired(horizon) {
			c.remove(cl, i)
		}
	}
}

// evictFor removes the entry that ranks lowest among a sample, unless a newcomer ranks lower
// still. It reports whether it has.
func (c *Cache) evictFor(now kadt.Time, newcomer *entry, horizon second) bool {
	var from *cell
	victim, lowest, seen := 0, uint64(0), 0
	for range Cells {
		cl := &c.cells[c.hand]
		c.hand++
		for i := range cl.entries {
			if rank := c.rank(now, &cl.entries[i], horizon); from == nil || rank < lowest {
				from, victim, lowest = cl, i, rank
			}
		}
		seen += len(cl.entries)
		if seen >= min(evictionSample, c.entries) {
			break
		}
	}
	if from == nil || c.rank(now, newcomer, horizon) < lowest {
		return false
	}
	from.cramped = from.cramped || c.proven(now, &from.entries[victim], horizon)
	c.remove(from, victim)
	return true
}

// Forget drops a server that is of no use to others, although it answers us.
func (c *Cache) Forget(p *kadt.Peer) {
	if e := c.find(p); e != nil {
		cl := &c.cells[CellOf(e.head)]
		i, _ := cl.search(e.head)
		c.remove(cl, i)
	}
}
