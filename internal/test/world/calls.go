package world

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// call is a [Call] with the state of the world when it began.
type call struct {
	Call
	caller *member
	began  time.Duration
	// key is the first of its keys.
	key string
	// write is nil unless it writes a value.
	write *write
	// repeats says that the value has been written before.
	repeats bool
	// values and providers are what each node held under the key.
	values    map[*member]*write
	providers map[*member][]peer.ID
	// own is what the caller of HandOver held.
	own []*write
	// whole and fewDead say how the swarm stood, and faults how many there had been.
	whole, fewDead bool
	paused         bool
	faults         int
}

func (c *call) String() string {
	key := c.key
	if key != "" && key[0] != '/' {
		key = kadt.KeyOf(key).String()[:4]
	}
	return fmt.Sprintf("%v.%s(%s %s count=%d deadline=%v whole=%v)", c.caller, c.Do, key, c.Value, c.Count, c.Deadline, c.Whole)
}

func (c *call) ended() time.Duration { return c.began + c.Took }

// call begins that of a step.
func (w *world) call(s *Step, caller *member, random *rand.Rand) {
	var repeated *write
	if last := w.repeatable(valueKey(s.Key)); s.Again && last != nil {
		repeated, caller = last, last.writer
	}
	c := &call{write: repeated, repeats: repeated != nil, caller: caller, began: w.now, faults: w.faults, key: sim.Key(s.Key)}
	c.Call = Call{Do: s.Do, Node: caller.number, Count: s.Count, Deadline: s.Deadline, Whole: s.Whole, Lifetime: s.Lifetime, asked: map[kadt.RequestID]peer.ID{}}
	c.whole, c.fewDead = w.isWhole(), w.fewDead()
	if c.fewDead && w.Attack.Kind == "" && w.excuse(strangers, !w.heldTogether()) {
		c.whole, c.fewDead = false, false
	}
	switch s.Do {
	case Closest:
		c.key = sim.Key(random.IntN(1 << 20))
	case FindPeer:
		others := w.where(func(m *member) bool { return m != caller })
		if len(others) == 0 {
			return
		}
		c.key = string(others[random.IntN(len(others))].peer.ID())
	case Put, StartRepublishing, Get, StopRepublishing, WatchValue:
		c.key = valueKey(s.Key)
	case HandOver, WaitJoined:
		c.key = ""
	}
	if c.key != "" {
		c.Keys = []string{c.key}
	}
	c.paused, caller.sought = caller.has(sim.Pause), caller.sought || s.Do == FindPeer
	caller.kept = caller.kept || s.Do == StartProviding || s.Do == StartRepublishing
	caller.watched = caller.watched || slices.Contains([]string{WatchValue, WatchProviders, Withdraw, StopProviding}, s.Do)
	w.prepare(c, s)
	w.say("%v", c)
	w.tally.Called[s.Do]++
	w.stage.Begin(&c.Call)
	if !c.Returned && (s.Do == WatchValue || s.Do == WatchProviders) {
		w.watches = append(w.watches, &watch{call: c, present: map[*member]bool{}})
		return
	}
	w.open = append(w.open, c)
	w.checkReturned()
}

// prepare notes what a call is about to change, and what is there before.
func (w *world) prepare(c *call, s *Step) {
	for i := 1; i < c.Count && slices.Contains([]string{Provide, ProvideMany, StartProviding, Withdraw, StopProviding}, c.Do); i++ {
		c.Keys = append(c.Keys, sim.Key(s.Key+i))
	}
	switch c.Do {
	case Put, StartRepublishing:
		if !c.repeats {
			c.write = w.newWrite(c.key, c.caller, s.Outdated)
			c.write.lifetime = cmp.Or(s.Lifetime, w.Config.ValueLifetime)
		}
		c.write.shortest = min(cmp.Or(c.write.shortest, c.write.lifetime), cmp.Or(s.Lifetime, never))
		c.write.longest = max(c.write.longest, cmp.Or(s.Lifetime, w.Config.ValueLifetime))
		c.write.writing++
		c.write.settled, c.write.lastClock = never, max(c.write.lastClock, w.now+c.caller.skew)
		c.Value, c.values = c.write.value, w.values(c.key)
	case Get:
		c.values = w.values(c.key)
	case FindProviders:
		c.providers = w.providers(c.key)
	case HandOver:
		for _, key := range w.keys {
			if v := w.held(c.caller, key); v != nil {
				c.own = append(c.own, v)
			}
		}
	case Withdraw, StopProviding:
		w.prepareWithdrawal(c)
	case Provide, ProvideMany, StartProviding:
		for _, key := range c.Keys {
			w.renewed[renewal{key, c.caller}] = w.now
			w.presenceOf(key, c.caller).announce(c)
			if !slices.Contains(w.announced, key) {
				w.announced = append(w.announced, key)
			}
		}
	}
}

// held returns the version that a node holds, or nil.
func (w *world) held(m *member, key string) *write {
	if !m.up() || w.writes[key] == nil {
		return nil
	}
	return w.version(key, w.stage.Value(m.number, key))
}

func (w *world) provides(server *member, key string, provider peer.ID) bool {
	return server.up() && slices.Contains(w.stage.Providers(server.number, key), provider)
}

func (w *world) values(key string) map[*member]*write {
	all := map[*member]*write{}
	for _, m := range w.members {
		all[m] = w.held(m, key)
	}
	return all
}

func (w *world) providers(key string) map[*member][]peer.ID {
	all := map[*member][]peer.ID{}
	for _, m := range w.where((*member).up) {
		all[m] = w.stage.Providers(m.number, key)
	}
	return all
}

// checkReturned checks the calls that have returned, and those that should have.
func (w *world) checkReturned() {
	for _, c := range w.open {
		for _, r := range c.renews() {
			w.renewed[r] = w.now
		}
	}
	w.open = slices.DeleteFunc(w.open, func(c *call) bool {
		switch {
		case !c.Returned && w.now-c.began > w.timeLimit(c):
			w.checkTime(c, w.now-c.began)
			return false
		case !c.Returned:
			return false
		}
		w.say("%v returns after %v: %q %v, error: %v", c, c.Took, c.Got, w.named(kadtest.IDs(c.Peers)), c.Err)
		w.record(c)
		w.checkCall(c)
		if w.breach != nil && w.breach.Node == c.Node && w.breach.Op == 0 {
			w.breach.Op = c.Op
		}
		return true
	})
}

// record adds the outcome of a call to the history.
func (w *world) record(c *call) {
	_, kept := c.caller.keeps[c.key]
	switch c.Do {
	case StartProviding, StartRepublishing:
		for _, key := range c.Keys {
			if _, before := c.caller.keeps[key]; c.Err == nil && !before && (c.write != nil || !w.presenceOf(key, c.caller).last.withdraws()) {
				c.caller.keeps[key], kept = w.now, true
			}
		}
	case StopRepublishing:
		if c.Err == nil {
			w.stopKeeping(c.caller, c.key)
		}
	case StopProviding, Withdraw:
		w.recordWithdrawal(c)
	}
	v := c.write
	if v == nil {
		return
	}
	v.writing--
	if v.writing == 0 {
		v.settled = c.ended()
	}
	if kept { // republishing takes it up as a write of its own
		v.settled += 3 * w.Config.OperationTimeout
	}
	if c.repeats {
		return
	}
	v.succeeded, v.confirmed, v.present = c.Err == nil, w.named(kadtest.IDs(c.Peers)), w.present(c)
	for _, server := range v.confirmed {
		if server.wiped < c.began {
			v.replaced = append(v.replaced, c.values[server])
		}
	}
}

// renews returns the records that a call writes.
func (c *call) renews() (records []renewal) {
	for _, key := range c.Keys {
		switch c.Do {
		case Put, StartRepublishing:
			records = append(records, renewal{key, nil})
		case Provide, ProvideMany, StartProviding:
			records = append(records, renewal{key, c.caller})
		}
	}
	return records
}

// present returns the closest servers to a write that its holders can reach.
// One that stays away for another minute will be seen to come back.
func (w *world) present(c *call) []*member {
	away := func(m *member) bool {
		return slices.ContainsFunc(m.troubles, func(t trouble) bool {
			return (t.Kind == sim.Outage || t.Kind == sim.Partition) && t.until > w.now+time.Minute
		})
	}
	servers := w.where(func(m *member) bool { return m.dialable() && away(m) == away(c.caller) })
	sortByDistance(servers, c.key)
	return servers[:min(len(servers), w.Config.BucketSize+1)] // the writer may be one of them
}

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
