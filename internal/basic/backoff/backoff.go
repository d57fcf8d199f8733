// Package backoff spaces out something that is cheap once and costly if it keeps happening.
//
// It is pure.
package backoff

import (
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// growth is the factor from one gap to the next.
const growth = 4

// Gate lets the first event through at once, and those that follow at growing gaps. Once it
// has stood open for the longest gap, it begins afresh. Its zero value is open.
type Gate struct {
	opens kadt.Time
	gap   time.Duration
}

// Opens returns the earliest time for the next event.
func (g *Gate) Opens() kadt.Time { return g.opens }

// Pass notes an event, and closes the gate for between least and most.
func (g *Gate) Pass(now kadt.Time, least, most time.Duration) {
	if now.Sub(g.opens) > most {
		g.gap = 0
	}
	g.gap = min(max(growth*g.gap, least), most)
	g.opens = now.Add(g.gap)
}
