package republish

import (
	"math/bits"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/region"
	"github.com/kadenza-dht/kadenza/kadt"
)

// minCycleDepth cuts even a small swarm's cycle into eight parts. When regions split as
// the swarm grows, no key then slips by more than one part.
const minCycleDepth = 3

// cycle is the schedule that republishes every key once in each interval. Its cursor
// moves through the keyspace at a steady pace, which spreads the work evenly.
type cycle struct {
	interval time.Duration
	// cursor is saved after each region, so that a restart resumes the cycle.
	cursor kadt.Cursor
	// fresh says that there was no saved cursor, and that no region has ended since.
	fresh bool
	// resumed is when the node started, if the saved cursor said only that every key is due.
	resumed kadt.Time
}

// resumeCycle goes on from a saved cursor, or begins if that is nil.
func resumeCycle(now kadt.Time, saved *kadt.Cursor, interval time.Duration) cycle {
	if saved == nil {
		return cycle{interval: interval, cursor: kadt.Cursor{Due: now}, fresh: true}
	}
	c := cycle{interval: interval, cursor: *saved}
	if saved.Due == 0 {
		c.resumed = now
	}
	// A cursor that is due later than one part from now means that the clock was set back.
	c.cursor.Due = min(c.cursor.Due, now.Add(interval>>minCycleDepth))
	return c
}

// take returns the page that loads the region at the cursor. It leaves out the keys that
// have been published since the region became due.
func (c *cycle) take(now kadt.Time, depth int) kadt.Page {
	// However long we were away, one round makes up for it.
	c.cursor.Due = max(c.cursor.Due, now.Add(-c.interval))
	return kadt.Page{
		From:   c.cursor.Position,
		To:     region.End(c.cursor.Position, max(depth, minCycleDepth)),
		Before: max(c.cursor.Due, 1), // zero would select the pending keys alone
	}
}

// advance moves the cursor past a region that ends at the position last. The next one is
// due after that region's share of the interval.
func (c *cycle) advance(last uint64) {
	// The high half of the product is interval × length / 2^64.
	share, _ := bits.Mul64(uint64(c.interval), last-c.cursor.Position)
	c.cursor.Due = c.cursor.Due.Add(time.Duration(share + 1))
	c.cursor.Position = last + 1 // wraps round to zero
	c.fresh = false
}

// began returns when the cursor was at the start of the keyspace, by the cycle's own pace.
func (c *cycle) began(now kadt.Time) kadt.Time {
	switch {
	case c.cursor.Due == 0:
		return c.resumed
	case c.cursor.Position == 0 && c.cursor.Due > now: // the last region is done, and its time is not over
		return c.cursor.Due.Add(-c.interval)
	default:
		share, _ := bits.Mul64(uint64(c.interval), c.cursor.Position)
		return c.cursor.Due.Add(-time.Duration(share))
	}
}

// postpone keeps the cursor where it is until a later time.
func (c *cycle) postpone(until kadt.Time) { c.cursor.Due = until }
