package world

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/sim"
)

func (w *world) grow(servers int, random *rand.Rand) {
	w.faults++
	for range servers {
		w.disturb(sim.Grow, w.now)
		w.add(false, random)
	}
	w.tally.Struck[sim.Grow] += min(servers, 1)
}

// fault plays a step that is one.
func (w *world) fault(s *Step, random *rand.Rand) {
	struck := w.choose(s, random)
	if len(struck) == 0 {
		return
	}
	if s.Do != sim.ClockLeap && s.Do != sim.SlowDisk && s.Do != sim.FullDisk {
		w.departed = max(w.departed, w.now+s.For)
	}
	w.disturb(s.Do, w.now+s.For)
	w.faults++
	if s.Who == Bootstrappers && stops(s.Do) {
		w.tally.Struck["bootstrap peers: "+s.Do]++
	}
	if s.Moved {
		w.strike(sim.Fault{Kind: sim.Move}, struck)
	}
	w.strike(sim.Fault{Kind: s.Do, For: s.For, By: s.By}, struck)
}

func (w *world) choose(s *Step, random *rand.Rand) []*member {
	pool := w.where(func(m *member) bool { return w.mayStrike(s.Do, m) })
	n := max(int(s.Share*float64(len(pool))), 1)
	isBootstrapper := func(m *member) bool { return slices.Contains(w.bootstrappers(), m) }
	switch s.Who {
	case Neighbours:
		sortByDistance(pool, []string{valueKey(s.Key), sim.Key(s.Key)}[random.IntN(2)])
	case Newest:
		slices.Reverse(pool)
	case Oldest:
		pool = slices.DeleteFunc(pool, isBootstrapper)
	case Bootstrappers:
		return slices.DeleteFunc(pool, func(m *member) bool { return !isBootstrapper(m) })
	default:
		return sample(pool, n, random)
	}
	return pool[:min(n, len(pool))]
}

func (w *world) mayStrike(kind string, m *member) bool {
	switch {
	case !m.running() || m.backdrop || m.has(kind):
		return false
	case kind == sim.Partition:
		return !slices.ContainsFunc(w.members, func(other *member) bool { return other.has(kind) })
	case kind == sim.Foreign || kind == sim.Earlier:
		return m.ours() && !m.client
	case kind == sim.NAT:
		return !m.client
	case kind == sim.Pause || kind == sim.Demote:
		return m.ours() && (kind == sim.Pause || !m.client)
	default:
		return kind != sim.HostFull || w.Connections > 0
	}
}

// disturb takes a fault that lasts until some time.
func (w *world) disturb(kind string, until time.Duration) {
	whole := until + w.settle()
	if w.Attack.Kind != "" {
		whole = never // the backdrop does no upkeep
	}
	w.wholeAt = max(w.wholeAt, whole)
	if died := until == w.now && (kind == sim.Leave || kind == sim.Crash); !died {
		w.soundAt = max(w.soundAt, whole)
	}
}

func (w *world) strike(f sim.Fault, struck []*member) {
	w.say("%s of %v for %v, by %v", f.Kind, struck, f.For, f.By)
	w.tally.Struck[f.Kind]++
	w.found = nil
	for _, m := range struck {
		if _, onHosts := w.stage.(*Hosts); onHosts && f.Kind == sim.Foreign {
			w.tally.Struck[string(dialectOf(m.number))]++
		}
		w.suffer(f, m)
	}
	w.stage.Strike(f, numbers(struck))
	for _, m := range struck {
		if f.Kind == sim.Pause {
			m.sent = w.stage.Status(m.number).Sent
		}
	}
	w.noteAddresses(struck...)
	w.noteCutOff()
	w.checkReturned()
}

// suffer keeps the account of a fault that is about to strike a member.
func (w *world) suffer(f sim.Fault, m *member) {
	t := trouble{f, never}
	if f.For > 0 {
		t.until = w.now + f.For
	}
	if stops(f.Kind) {
		m.stopped = w.now
		w.deaths = append(w.deaths, w.now)
		w.noteTable(m, w.stage.Status(m.number).Table)
		if m.has(sim.FullDisk) {
			clear(m.knows) // it cannot save its table
		}
	}
	switch f.Kind {
	case sim.Move:
		return
	case sim.SharedIP:
		m.sharedIP = true
	case sim.Freeze:
		m.thawed = t.until
	case sim.FullDisk:
		m.fullDisk = t.until
	case sim.SlowDisk:
		m.slowDisk, m.diskDelay = t.until+f.By, max(m.diskDelay, f.By)
	case sim.Crash:
		m.crashed = w.now
		clear(m.knows)
	case sim.Wipe, sim.Foreign, sim.Earlier:
		m.stopped, m.crashed, m.wiped = w.now, w.now, w.now
		w.mixed = w.mixed || f.Kind != sim.Wipe
		w.forgetKept(m)
		clear(m.knows)
		clear(m.holds)
	case sim.ClockLeap:
		m.skew, w.drift = m.skew+f.By, w.drift+f.By.Abs()
	case sim.ClockStop:
		m.skew, w.drift = m.skew-f.For, w.drift+f.For
	}
	if stops(f.Kind) && f.For == 0 {
		w.forgetKept(m)
	}
	m.troubles = append(m.troubles, t)
}

func (w *world) forgetKept(m *member) {
	for key := range m.keeps {
		w.stopKeeping(m, key)
	}
}

func (w *world) stopKeeping(m *member, key string) {
	if _, kept := m.keeps[key]; kept {
		w.renewed[renewal{key, nil}], w.renewed[renewal{key, m}] = w.now, w.now
		delete(m.keeps, key)
	}
}

func (w *world) endTroubles() {
	ended := false
	for _, m := range w.members {
		m.troubles = slices.DeleteFunc(m.troubles, func(t trouble) bool {
			if t.until > w.now {
				return false
			}
			if t.Kind == sim.ClockLeap {
				m.skew -= t.By
			}
			w.say("%s of %v ends", t.Kind, m)
			w.noteAddresses(m)
			ended = true
			return true
		})
	}
	if ended {
		w.found = nil
		w.noteCutOff()
	}
}

// noteCutOff follows who has no server to talk to.
func (w *world) noteCutOff() {
	for _, m := range w.members {
		inReach := func(other *member) bool {
			return other != m && other.running() && !other.client && !other.has(sim.Outage, sim.Pause, sim.Demote) && other.has(sim.Partition) == m.has(sim.Partition)
		}
		switch {
		case !m.running() || w.excuse(hostRefuses, m.has(sim.HostFull)) || (!m.has(sim.Outage) && slices.ContainsFunc(w.members, inReach)):
			m.cutOff = never
		case m.cutOff == never:
			m.cutOff = w.now
		}
	}
}

// isWhole reports whether the swarm has had the time to be whole.
func (w *world) isWhole() bool { return w.now >= w.wholeAt }

// fewDead reports whether all the trouble of late is that a tenth of the servers at most has died.
func (w *world) fewDead() bool {
	dead := len(slices.DeleteFunc(slices.Clone(w.deaths), func(at time.Duration) bool { return w.now-at >= w.settle() }))
	return w.now >= w.soundAt && 10*dead <= dead+len(w.where((*member).dialable))
}
