package world

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// These checks hold the outcome of a call to what is promised in any trouble.

func (w *world) timeLimit(c *call) time.Duration {
	limit := 2*w.Config.OperationTimeout + w.Config.JoinGrace
	if c.Deadline > 0 {
		limit = c.Deadline
	} else if c.Do == ProvideMany || c.Do == HandOver || c.Do == Withdraw {
		limit = time.Hour
	}
	if c.caller.slowDisk > c.began {
		const writesAhead = 100 // of other calls, and of the node's upkeep
		limit += writesAhead * c.caller.diskDelay
	}
	return limit + max(c.caller.thawed-c.began, 0)
}

func (w *world) checkTime(c *call, took time.Duration) {
	w.excuse(suspended, c.caller.thawed > c.began)
	w.excuse(ownDisk, c.caller.slowDisk > c.began)
	w.excuse(ownBounds, c.Deadline == 0 && (c.Do == ProvideMany || c.Do == HandOver || c.Do == Withdraw))
	w.check(returnsInTime, c.caller, took <= w.timeLimit(c), "%v has taken %v", c, took)
}

func (w *world) checkCall(c *call) {
	w.checkTime(c, c.Took)
	c.caller.called = w.now
	if c.paused {
		w.checkPausedCall(c)
	}
	for _, p := range c.Peers {
		if m := w.byID[p.ID()]; m != nil {
			made := slices.ContainsFunc(p.Addrs(), func(a kadt.Addr) bool { return !slices.Contains(m.addrs, a) })
			w.check(statedAddrs, c.caller, !made, "%v has %v at %v", c, m, p.Info().Addrs)
			distant := m != c.caller && (!m.sharedIP || !c.caller.sharedIP)
			if public := m.peer.Across(kadt.Internet); distant && public != m.peer && len(public.Addrs()) > 0 {
				w.check(usefulAddrs, c.caller, p.Across(kadt.Internet) == p, "%v has %v at %v", c, m, p.Info().Addrs)
			}
		}
	}
	if w.excuse(concurrent, w.overtaken(c)) {
		return
	}
	switch c.Do {
	case Put, Provide, ProvideMany:
		w.checkWrite(c)
	case Get:
		w.checkRead(c)
	case FindProviders:
		w.checkSearch(c)
	case HandOver:
		w.checkHandOver(c)
	case FindPeer:
		target := w.byID[peer.ID(c.key)]
		if c.Err == nil && c.faults == w.faults && c.whole && w.stage.Dialed(c.Node, target.number) {
			w.found = append(w.found, [2]*member{c.caller, target})
		}
	}
	// A call that its caller has given up, or that trouble has overtaken, is owed no more.
	undisturbed := c.faults == w.faults && !errors.Is(c.Err, kadt.ErrCanceled)
	switch {
	case !undisturbed || len(w.closest(c.key, c.caller)) == 0:
	case w.Attack.Kind != "" && c.whole:
		w.checkDefence(c)
	case c.whole:
		w.checkInWholeSwarm(c)
		fallthrough
	case c.fewDead && w.Attack.Kind == "":
		w.checkPastTheDead(c)
	}
}

// hasRecord reports whether a server has what a call has written under a key, or a later version.
func (w *world) hasRecord(server *member, c *call, key string) bool {
	if c.write == nil {
		return w.provides(server, key, c.caller.peer.ID())
	}
	return w.holdsSince(server, c.write)
}

// holdsSince reports whether a server has a version, or one that is not earlier.
func (w *world) holdsSince(server *member, v *write) bool {
	held := w.held(server, v.key)
	return held != nil && !w.earlier(held, v)
}

// mayHaveLost reports whether some trouble since a call's beginning hides or has taken what a server held.
func (w *world) mayHaveLost(server *member, c *call) bool {
	return !server.up() || w.excuse(lostWrites, server.crashed >= c.began) || w.excuse(lifeIsOver, w.now-c.began+2*w.drift >= w.lifeOf(c))
}

// lifeOf returns that of the records which a call writes.
func (w *world) lifeOf(c *call) time.Duration {
	if c.Do == Provide || c.Do == ProvideMany {
		return w.providerLife()
	}
	return cmp.Or(c.Lifetime, w.Config.ValueLifetime)
}

func (w *world) checkWrite(c *call) {
	if c.Err != nil {
		return
	}
	if c.Do == ProvideMany {
		for _, key := range c.Keys {
			w.checkOnAnother(writeIsHeld, c, func(server *member) bool { return w.hasRecord(server, c, key) })
		}
		return
	}
	holders := w.named(kadtest.IDs(c.Peers))
	w.excuse(attackersLie, len(holders) < len(c.Peers))
	w.check(writeIsHeld, c.caller, len(c.Peers) > 0 && !slices.Contains(holders, c.caller), "%v names %v", c, holders)
	for _, server := range holders {
		if !w.mayHaveLost(server, c) {
			w.check(writeIsHeld, c.caller, w.hasRecord(server, c, c.key), "%v names %v, which has %v", c, server, w.held(server, c.key))
		}
	}
}

// checkOnAnother demands that some other server than the caller has a record.
func (w *world) checkOnAnother(p Promise, c *call, has func(*member) bool) {
	others := w.where(func(m *member) bool { return m != c.caller && !m.client })
	switch {
	case slices.ContainsFunc(others, has):
		w.check(p, c.caller, true, "")
	case w.excuse(attackersLie, w.Attack.Kind != ""):
	case !slices.ContainsFunc(others, func(m *member) bool { return (m.up() || m.stopped >= c.began) && w.mayHaveLost(m, c) }):
		w.check(p, c.caller, false, "after %v no other server has it", c)
	}
}

func (w *world) checkHandOver(c *call) {
	for _, v := range c.own {
		if c.Err == nil && !w.excuse(lifeIsOver, w.mayBeOver(v)) {
			w.checkOnAnother(handedOver, c, func(server *member) bool { return w.holdsSince(server, v) })
		}
	}
}

// shown returns the version that a server has held from before a read until after it, or nil.
func (w *world) shown(server *member, c *call) *write {
	if server.wiped >= c.began || w.held(server, c.key) == nil {
		return nil
	}
	return c.values[server]
}

func (w *world) checkRead(c *call) {
	got := w.version(c.key, c.Got)
	if c.Got != "" {
		w.check(genuine, c.caller, got != nil, "%v returns %q", c, c.Got)
	}
	if len(w.writes[c.key]) > 0 && w.surelyOver(renewal{c.key, nil}, w.longestLife(c.key)+c.Took) && !w.excuse(otherPrograms, w.mixed) {
		w.check(expires, c.caller, got == nil, "%v returns %v", c, got)
	}
	missing := errors.Is(c.Err, kadt.ErrNotFound)
	if missing {
		w.check(notFound, c.caller, len(c.Answered) > 0, "nobody has answered %v", c)
	}
	for _, server := range w.named(c.Answered) {
		switch shown := w.shown(server, c); {
		case missing:
			w.check(notFound, c.caller, shown == nil, "%v has answered %v, and has %v", server, c, shown)
		case c.Err == nil && shown != nil && len(w.writes[c.key]) > 1:
			w.check(latestShown, c.caller, !w.earlier(got, shown), "%v returns %v, and %v has shown %v", c, got, server, shown)
		}
	}
}

// listed returns the providers that a server has held from before a search until after it.
func (w *world) listed(server *member, c *call) []peer.ID {
	if server.crashed >= c.began {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(c.providers[server]), func(id peer.ID) bool {
		if w.excuse(hidesCaller, server.has(sim.Foreign) && w.byID[id] == c.caller) {
			return true
		}
		// A server lists itself for as long as it keeps the key, which it may have stopped and begun again.
		return !w.provides(server, c.key, id) || w.renewed[renewal{c.key, w.byID[id]}] >= c.began
	})
}

func (w *world) checkSearch(c *call) {
	ids := kadtest.IDs(c.Peers)
	for i, id := range ids {
		provider := w.byID[id]
		if w.excuse(attackersLie, provider == nil && w.Attack.Kind != "") {
			continue
		}
		r := renewal{c.key, provider}
		_, announced := w.renewed[r]
		withinCount := c.Count == 0 || i < c.Count
		w.check(genuine, c.caller, announced && withinCount && slices.Index(ids, id) == i, "%v returns %v", c, w.named(ids))
	}
	for _, provider := range w.members {
		r := renewal{c.key, provider}
		if _, announced := w.renewed[r]; announced && w.surelyOver(r, w.longestProviderLife()+c.Took) {
			w.check(expires, c.caller, !slices.Contains(ids, provider.peer.ID()), "%v returns %v", c, provider)
		}
	}
	if !errors.Is(c.Err, kadt.ErrNotFound) {
		return
	}
	w.check(notFound, c.caller, len(c.Answered) > 0, "nobody has answered %v", c)
	for _, server := range w.named(c.Answered) {
		w.check(notFound, c.caller, len(w.listed(server, c)) == 0, "%v has answered %v, and has providers", server, c)
	}
}
