package republish

import (
	"math"

	"github.com/kadenza-dht/kadenza/internal/basic/region"
	"github.com/kadenza-dht/kadenza/kadt"
)

// pass is the schedule that goes once round the keyspace, region by region, and
// publishes the keys that are pending.
type pass struct {
	active bool
	// next is the position at which the next region begins. While the pass is active,
	// left is how many positions follow that one.
	next, left uint64
	// before, if set, makes the pass also take the keys that were published before it.
	before kadt.Time
	// holders makes it also take the keys that have so many or fewer.
	holders int
}

// begin starts a whole round from where the pass stands. Starting from zero each time
// would starve the end of the keyspace if keys kept coming.
func (p *pass) begin() { p.active, p.left = true, math.MaxUint64 }

// take returns the page that loads the next region, and moves past it.
func (p *pass) take(depth int) kadt.Page {
	page := kadt.Page{From: p.next, To: region.End(p.next, depth), Before: p.before, Holders: p.holders}
	length := page.To - page.From
	p.active = length < p.left
	p.next = page.To + 1 // wraps round to zero
	p.left -= length + 1
	return page
}
