package world

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/sim"
)

// watch is a call that goes on until its node stops, and what it has yielded so far.
type watch struct {
	*call
	// checked counts its changes that have been.
	checked int
	values  []*write
	present map[*member]bool
	// left has the withdrawals after which it has seen their providers go.
	left []*call
}

// checkChanges checks what the watches have yielded since the last time.
func (w *world) checkChanges() {
	w.watches = slices.DeleteFunc(w.watches, func(x *watch) bool {
		for ; x.checked < len(x.Changes); x.checked++ {
			if change := &x.Changes[x.checked]; x.Do == WatchValue {
				w.checkValue(x, string(change.Value))
			} else {
				w.checkProvider(x, change)
			}
		}
		return x.Returned
	})
}

func (w *world) checkValue(x *watch, value string) {
	w.say("%v yields %s", x, value)
	v := w.version(x.key, value)
	w.check(watchGenuine, x.caller, v != nil, "%v yields %q", x, value)
	for _, before := range x.values {
		// The watcher's own clock bounds a stamp that only one server states.
		w.check(watchForward, x.caller, !w.earlier(v, before) || w.excuse(writersClocks, w.drift > 0 && !isRanked(x.key)), "%v yields %v after %v", x, v, before)
	}
	x.values = append(x.values, v)
}

func (w *world) checkProvider(x *watch, change *sim.Change) {
	m := w.byID[change.Provider.ID()]
	w.say("%v yields %v, gone: %v", x, m, change.Gone)
	p := w.presences[renewal{x.key, m}]
	w.check(watchGenuine, x.caller, p != nil && p.first != never && (!change.Gone || x.present[m]), "%v yields %v", x, m)
	switch {
	case p == nil:
	case change.Gone && p.last.Do == Withdraw && p.last.whole && p.last.faults == w.faults && w.now-p.last.began < time.Minute:
		x.left = append(x.left, p.last) // nothing else can be why it has gone
	case !change.Gone && !w.excuse(providersClock, w.drift > 0) && !w.excuse(cannotShorten, w.mixed):
		w.check(watchForward, x.caller, !slices.Contains(x.left, p.last), "%v yields %v after %v", x, m, p.last)
	}
	x.present[m] = !change.Gone
}

// checkWatchesAreCurrent is for a whole swarm.
func (w *world) checkWatchesAreCurrent() {
	for _, x := range w.watches {
		if len(w.closest(x.key, x.caller)) == 0 || !x.caller.mayCall() {
			continue
		}
		if x.Do == WatchValue {
			w.checkValueIsCurrent(x)
			continue
		}
		for _, m := range w.members {
			if p := w.presences[renewal{x.key, m}]; p != nil {
				w.checkProviderIsCurrent(x, m, p)
			}
		}
	}
}

// hasHadTime reports whether a watch must have heard of what was settled at some time.
func (w *world) hasHadTime(x *watch, settled time.Duration) bool {
	switch waited := w.now - max(settled, x.began); {
	case waited < 20*w.RoundTrip+2*time.Second:
		return false
	case waited >= 5*w.Config.WatchInterval:
		return true
	default:
		slow := w.mixed || w.mayBeSlow() || w.now-x.began < time.Minute
		return !w.excuse(polling, slow)
	}
}

func (w *world) checkValueIsCurrent(x *watch) {
	all := w.writes[x.key]
	if len(all) == 0 || slices.ContainsFunc(all, func(v *write) bool { return !w.hasHadTime(x, v.settled) }) {
		return
	}
	closest := w.closest(x.key, x.caller)
	for _, v := range all {
		holders := slices.DeleteFunc(slices.Clone(closest), func(m *member) bool { return w.held(m, x.key) != v })
		if !v.succeeded || len(holders) < len(closest) {
			continue
		}
		// One that has been handed on to them all may be newer there than its write.
		if v.began < w.wholeAt && w.now < w.wholeAt+w.Config.RefreshInterval {
			continue
		}
		if len(x.values) > 0 && w.excuse(failedAhead, !x.values[len(x.values)-1].succeeded && w.drift > 0 && !isRanked(x.key)) {
			continue
		}
		current := len(x.values) > 0 && !w.earlier(x.values[len(x.values)-1], v)
		w.check(watchCurrent, x.caller, current, "%v has yielded %v, and %v have %v", x, x.values, holders, v)
	}
}

func (w *world) checkProviderIsCurrent(x *watch, m *member, p *presence) {
	c := p.last
	settled := c.Returned && c.Err == nil && c.whole && c.faults == w.faults && !w.overtaken(c) && w.hasHadTime(x, c.ended())
	switch {
	case w.excuse(providersClock, w.drift > 0):
	case settled && c.Do == Withdraw && !w.excuse(cannotShorten, w.mixed):
		w.check(watchCurrent, x.caller, !x.present[m], "%v still has %v after %v", x, m, c)
	case settled && (c.Do == Provide || c.Do == ProvideMany) && w.now < c.began+w.providerLife()-time.Minute:
		w.check(watchCurrent, x.caller, x.present[m] || w.excuse(cannotShorten, w.mixed && slices.ContainsFunc(p.calls, (*call).withdraws)), "%v lacks %v after %v", x, m, c)
	case w.surelyOver(renewal{x.key, m}, w.longestProviderLife()+2*w.Config.RefreshInterval):
		w.check(expires, x.caller, !x.present[m], "%v still has %v", x, m)
	}
}
