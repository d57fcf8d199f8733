package core

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// ready reports whether an operation can start. After an outage the table holds
// only suspects, and trying them is the quickest way back, until they have failed again and again.
func (c *Core) ready(p *process) bool {
	switch p.task.Kind {
	case kadt.TaskJoin:
		return c.joined()
	case kadt.TaskHandOver:
		return true // a server that is stopping waits for nobody
	default:
		return c.joins > 0 && c.table.Len() > 0 && !c.deserted()
	}
}

func (c *Core) joined() bool { return c.joins > 0 && c.table.Live() > 0 && !c.probe.Offline() }

// sizeOnceJoined estimates the size of the swarm, and is zero until it is joined.
func (c *Core) sizeOnceJoined() float64 {
	if !c.joined() {
		return 0
	}
	return c.refresh.Size()
}

// followJoin acts on the progress of the bootstrap: it starts the refresh, and
// starts or fails the operations that wait.
func (c *Core) followJoin() {
	if joins := c.bootstrap.Joins(); joins != c.joins {
		c.joins = joins
		c.feed(&c.upkeep[refresh], &kadt.Event{Kind: kadt.Rejoin})
	}
	if rounds := c.refresh.Rounds(); rounds != c.rounds {
		c.rounds = rounds
		c.feed(&c.upkeep[probe], &kadt.Event{Kind: kadt.Refreshed})
		if c.bootstrap.Vouched() {
			c.table.SetExplored()
		}
	}
	if !c.refresh.Busy() {
		c.refreshes = c.rounds
	}
	c.solitude.follow(c.table.Live() > 0, c.trying())
	if len(c.operations.waiting) > 0 {
		c.operations.waiting = slices.DeleteFunc(c.operations.waiting, c.endWait)
	}
}

// endWait starts or fails an operation if its wait is over, and says so.
func (c *Core) endWait(p *process) bool {
	cfg, waited := &c.params.Config, c.now.Sub(p.since)
	// The first lookup may be held up, and the table has servers to start from meanwhile.
	joinIsSlow := waited >= cfg.JoinGrace && c.table.Live() > 0 && !c.probe.Offline()
	hopeful := c.hopeful(waited)
	// A node that has nobody to talk to will learn no address either.
	mayJoin := (c.table.Len() > 0 && !c.deserted()) || hopeful
	switch {
	case c.awaitsAddress(p) && mayJoin:
		return false
	case c.ready(p):
		c.launch(p)
	case p.task.Kind == kadt.TaskJoin:
		return false // it waits until it is canceled
	case joinIsSlow:
		c.launch(p)
	case waited < cfg.OperationTimeout && hopeful:
		return false
	case p.task.Kind == kadt.TaskGetValue && p.task.Value != nil,
		p.task.Kind == kadt.TaskFindProviders && len(p.task.Peers) > 0:
		p.alone = true
		c.launch(p) // our own store has an answer
	default:
		c.finish(p, &kadt.Result{Err: fmt.Errorf("%w: %s", kadt.ErrNoPeers, c.whyNotJoined())})
	}
	return true
}

func (c *Core) stopWaiting(p *process) {
	c.operations.waiting = slices.DeleteFunc(c.operations.waiting, func(other *process) bool { return other == p })
}

func (c *Core) waitDue() kadt.Time {
	cfg, due := &c.params.Config, kadt.Never
	for _, p := range c.operations.waiting {
		if p.task.Kind == kadt.TaskJoin {
			continue
		}
		due = min(due, p.since.Add(cfg.OperationTimeout))
		if c.awaitsAddress(p) {
			due = min(due, p.since.Add(c.hostWait()))
		}
		for _, hopeEnds := range [...]kadt.Time{c.solitude.graceEnds, p.since.Add(cfg.JoinGrace), p.since.Add(c.lastHope())} {
			if hopeEnds > c.now {
				due = min(due, hopeEnds)
			}
		}
	}
	return due
}

// whyWaiting completes the phrase "while waiting …".
func (c *Core) whyWaiting(p *process) string {
	if c.ready(p) && c.lacksAddress(p) {
		return "for an address within the swarm's scope to announce"
	}
	return "to join: " + c.whyNotJoined()
}

func (c *Core) whyNotJoined() string {
	if c.table.Live() > 0 && !c.probe.Offline() {
		return "the first lookup is under way"
	}
	why := c.bootstrap.Explain()
	if n := c.table.Len(); n > 0 {
		silence := words.Pick(n, "the one known server does not answer", fmt.Sprintf("none of the %d known servers answers", n))
		return fmt.Sprintf("%s, so our own link may be down; %s", silence, why)
	}
	turnedAway := c.admission.TurnedAway()
	if len(turnedAway) == 0 {
		return why + "; no connected peer is a server"
	}
	var counts []string
	for _, reason := range slices.Sorted(maps.Keys(turnedAway)) {
		counts = append(counts, fmt.Sprintf("%s: %d", reason, turnedAway[reason]))
	}
	why = fmt.Sprintf("%s; no peer is a server that may enter the table (%s)", why, strings.Join(counts, ", "))
	if turnedAway["no address in scope"] > 0 {
		why += peers.ScopeHint(&c.params.Swarm)
	}
	return why
}
