package rest

import (
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
)

// maxSkipped is how many rounds in a row a server may put off. It then has one in about two refresh
// intervals, which leaves a third for the swarm to become whole again in the time that is promised.
const maxSkipped = 2

// calm is what tells a server that its swarm is stable.
type calm struct {
	// seen is the table's snapshot at the time checked.
	seen    *routing.Snapshot
	checked kadt.Time
	// quiet says that nothing had happened before that check either. Only a round shows who has left.
	quiet bool
	// skipped counts the rounds that have been put off since the last.
	skipped int
}

// staysCalm reports whether a server may put its round off: for more than an interval it has had no call, and
// its table has not changed. A look then shows that its link is still up.
func (m *Machine) staysCalm(now kadt.Time) bool {
	c, snapshot := &m.calm, m.Table.Snapshot()
	unchanged := snapshot == c.seen && m.lastUse < c.checked && !m.Node.InUse()
	stable := unchanged && c.quiet
	c.seen, c.checked, c.quiet = snapshot, now, unchanged
	if !stable || c.skipped == maxSkipped || !m.Node.Settled() {
		return false
	}
	c.skipped++
	m.look.wanted = true
	return true
}
