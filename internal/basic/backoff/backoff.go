// Package backoff spaces out something that is cheap once and costly if it keeps happening.
// Every wait of a node that grows is worked out here.
//
// It is pure.
package backoff

import (
	"cmp"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Policy is a series of gaps that grow from First to Most.
type Policy struct {
	First, Most time.Duration
	// Factor leads from one gap to the next, and is 2 if zero.
	Factor time.Duration
}

// Gap returns the one that follows n others.
func (p Policy) Gap(n int) time.Duration {
	gap := p.First
	for ; n > 0 && gap < p.Most; n-- {
		gap *= cmp.Or(p.Factor, 2)
	}
	return min(gap, p.Most)
}

// minRest is longer than any one attempt takes, so that a slow one does not pass for a rest.
const minRest = time.Minute

// Gate lets the first event through at once, and those that follow at growing gaps. Once it
// has stood open for the longest gap, it begins afresh. Its zero value is open.
type Gate struct {
	opens  kadt.Time
	passed int
}

// Opens returns the earliest time for the next event.
func (g *Gate) Opens() kadt.Time { return g.opens }

// Pass notes an event, and closes the gate for the next gap.
func (g *Gate) Pass(now kadt.Time, p Policy) {
	if now.Sub(g.opens) > max(p.Most, minRest) {
		g.passed = 0
	}
	g.opens = now.Add(p.Gap(g.passed))
	g.passed++
}
