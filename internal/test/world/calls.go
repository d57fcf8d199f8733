package world

import (
	"cmp"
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
