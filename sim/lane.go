package sim

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/kadenza-dht/kadenza/internal/baddisk"
	"github.com/kadenza-dht/kadenza/kadt"
)

// lane is where actions happen one after another. A network has its own, and lends some of its
// nodes to other lanes for the length of a [window].
//
// Nothing in a run depends on which lane an action has had. So each node orders its own actions and
// draws its own chances, and what lanes count is only ever added up.
type lane struct {
	now    kadt.Time
	agenda agenda
	// Actions from horizon on are not the lane's business, and wait in beyond.
	horizon kadt.Time
	beyond  []appointment
	totals

	commands []kadt.Command
	freeRPCs []*rpc
	// lent holds the nodes that it has at present.
	lent []*Node
	// warmed only keeps the compiler from dropping the reads in warm.go.
	warmed byte
}

type totals struct {
	// trace is the sum of each process's running hash after each of its steps.
	trace                  uint64
	steps, requests, bytes uint64
	// err is the first failure, which was at failedAt.
	err      error
	failedAt kadt.Time
}

func (t *totals) add(other *totals) {
	t.trace, t.steps, t.requests, t.bytes = t.trace+other.trace, t.steps+other.steps, t.requests+other.requests, t.bytes+other.bytes
	if other.err != nil && (t.err == nil || other.failedAt < t.failedAt) {
		t.err, t.failedAt = other.err, other.failedAt
	}
}

func (l *lane) next() {
	l.now = l.agenda.next()
	l.agenda.pop().action.happen()
}

func (node *Node) now() kadt.Time { return node.lane.now }

func (node *Node) elapsed() time.Duration { return node.now().Sub(epoch) }

// schedule has the node cause an action, which may change the nodes a and b, and no other.
func (node *Node) schedule(after time.Duration, do action, a, b *Node) {
	l := node.lane
	entry := appointment{l.now.Add(max(after, 0)), uint64(node.number)<<32 | node.count(), do, a.number, b.number}
	if entry.at < l.horizon {
		l.agenda.push(entry)
	} else {
		l.beyond = append(l.beyond, entry)
	}
}

// count returns a new number each time.
func (node *Node) count() uint64 {
	node.counter++
	return uint64(node.counter)
}

// draw returns a random share.
func (node *Node) draw() float64 {
	return float64(rand.NewPCG(node.seed, node.count()).Uint64()>>11) / (1 << 53)
}

func (node *Node) chance(p float64) bool { return p > 0 && node.draw() < p }

func (node *Node) between(least, most time.Duration) time.Duration {
	return least + time.Duration(node.draw()*float64(most-least))
}

// fail notes an error, unless that is nil or a fault's doing.
func (node *Node) fail(err error) {
	if l := node.lane; l.err == nil && err != nil && !errors.Is(err, baddisk.ErrFull) {
		l.err, l.failedAt = fmt.Errorf("node %s at %v: %w", node.peer, node.elapsed(), err), l.now
	}
}
