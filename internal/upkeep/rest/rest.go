// Package rest makes the table's upkeep follow use.
//
//   - A client that makes no calls rests. It skips its rounds of refreshing, and hangs up on all but its
//     nearest servers, whom those who look for it will ask (this file).
//   - A server whose table stays the same skips about every second refresh, but no probe (calm.go).
//   - Either of them looks up its own ID in place of a round, with a few requests (look.go).
//   - Any node leaves its bootstrap peers once it has others (bootstrap.go).
//
// It is pure.
package rest

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
)

// linger is how long a resting client keeps the connections that its upkeep has opened.
const linger = 10 * time.Second

// Node is what the machine knows of the core, and asks of it.
type Node interface {
	// Settled reports whether the node has joined, and has refreshed its table.
	Settled() bool
	Serving() bool
	// InUse reports whether a call is under way, and Keeps whether there are keys to republish.
	InUse() bool
	Keeps() bool
	// Exploring reports whether a lookup of the bootstrap or the refresh is under way.
	Exploring() bool
	// Sending reports whether there is any request, and Asking whether there is one to a peer.
	Sending() bool
	Asking(kadt.Key) bool
	// Holders returns the servers that hold a read for a watch.
	Holders() []*kadt.Peer
	// SkipRound puts the next round of refreshing off by an interval, and Refresh asks for one now.
	SkipRound()
	Refresh()
}

// Params is the part of a node that the machine needs.
type Params struct {
	Self   kadt.Target
	Swarm  *kadt.Swarm
	Config *kadt.Config
	Table  *routing.Table
	Book   *peers.Book
	Node   Node
}

// Machine decides when a node rests. It wants a [kadt.Start] for each sign of use, each [kadt.Supplied], a
// [kadt.Refreshed] after each round, and what [Machine.Wants].
type Machine struct {
	Params
	lastUse kadt.Time
	resting bool
	// nextSkip is when a node that needs no round next says so.
	nextSkip kadt.Time
	// nextHangUp is kadt.Never unless a resting client may have connections to spare.
	nextHangUp kadt.Time
	calm       calm
	look       look
	contacts   contacts
}

// New returns the machine of a node that has just started.
func New(now kadt.Time, params Params) Machine {
	m := Machine{Params: params, lastUse: now, nextHangUp: kadt.Never}
	m.nextSkip = now.Add(m.skipGap())
	return m
}

// Resting reports whether the node is a client at rest.
func (m *Machine) Resting() bool { return m.resting }

// Wants reports whether an event about a connection, or the outcome of a request, concerns the machine.
func (m *Machine) Wants(ev *kadt.Event) bool {
	if ev.Kind == kadt.Replied {
		return m.look.running && ev.Request != nil && ev.Request.Key == m.Self.Preimage
	}
	return m.resting && (ev.OpenedByUs() || ev.Kind == kadt.Disconnected)
}

// Step implements [kadt.Machine].
func (m *Machine) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch ev.Kind {
	case kadt.Start:
		m.lastUse = now
	case kadt.Resume:
		m.look.due = now
	case kadt.Supplied:
		m.contacts = contacts{peers: ev.Peers, leaving: true}
	case kadt.Refreshed:
		m.calm.skipped, m.contacts.leaving = 0, true
		m.look.refreshed(m.resting)
	case kadt.Connected:
		m.hangUpSoon(now)
	case kadt.Disconnected:
		m.neighbourLost(now)
	case kadt.Replied:
		m.compare(now, ev.Reply)
	case kadt.Finished:
		m.looked(now, ev.Result)
	default:
	}
	if resting := now >= m.restTime(); resting != m.resting {
		m.become(now, resting)
	}
	if now >= m.skipTime() {
		m.skip(now)
	}
	if now >= m.lookTime() {
		out = m.beginLook(now, out)
	}
	if now >= m.nextHangUp {
		out = m.hangUp(now, out)
	}
	if m.mayLeave() {
		out = m.leave(out)
	}
	return out
}

// Deadline implements [kadt.Machine].
func (m *Machine) Deadline() (kadt.Time, bool) {
	due := min(m.skipTime(), m.lookTime(), m.nextHangUp)
	switch rest := m.restTime(); {
	case m.mayLeave(), m.resting && rest == kadt.Never:
		return 0, true
	case !m.resting:
		due = min(due, rest)
	}
	return due.Due()
}

// restTime is when a client comes to rest. A single call is over before a round that was put off is due.
func (m *Machine) restTime() kadt.Time {
	if m.Node.Serving() || !m.maySkip() || m.Node.InUse() || !m.Node.Settled() {
		return kadt.Never
	}
	return m.lastUse.Add(m.Config.RefreshInterval / 2)
}

// maySkip is false for a node that is to know the whole swarm at all times.
func (m *Machine) maySkip() bool { return !m.Config.AlwaysRefresh && !m.Config.OneHop }

func (m *Machine) become(now kadt.Time, resting bool) {
	m.resting, m.nextHangUp = resting, kadt.Never
	if !resting {
		m.Book.ForgetDeaths(now, now.Add(-m.Config.RefreshInterval))
	}
	switch {
	case resting:
		m.nextSkip, m.look.due = now, now
	case m.look.outdated || m.Node.Serving():
		m.Node.Refresh()
	default:
		m.Node.SkipRound()
	}
}

// skipGap is less than any round's jittered interval.
func (m *Machine) skipGap() time.Duration { return m.Config.RefreshInterval / 10 * 7 }

func (m *Machine) skipTime() kadt.Time {
	if m.resting || (m.Node.Serving() && m.maySkip()) {
		return m.nextSkip
	}
	return kadt.Never
}

func (m *Machine) skip(now kadt.Time) {
	m.nextSkip = now.Add(m.skipGap())
	if m.resting || m.staysCalm(now) {
		m.Node.SkipRound()
	}
}

func (m *Machine) hangUpSoon(now kadt.Time) {
	if m.resting {
		m.nextHangUp = now.Add(linger)
	}
}

func (m *Machine) hangUp(now kadt.Time, out []kadt.Command) []kadt.Command {
	if m.Node.Sending() {
		m.hangUpSoon(now)
		return out
	}
	m.nextHangUp = kadt.Never
	return append(out, kadt.Command{Kind: kadt.HangUp, Peers: slices.Concat(m.look.neighbours, m.Node.Holders())})
}
