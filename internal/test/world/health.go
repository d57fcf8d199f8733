package world

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/sim"
)

// inspect looks at each node's store and status.
func (w *world) inspect() {
	statuses := map[*member]Status{}
	for _, m := range w.where(func(m *member) bool { return m.up() && !m.backdrop }) {
		w.checkNeverBack(m)
		status := w.stage.Status(m.number)
		statuses[m] = status
		w.noteTable(m, status.Table)
		notice := w.Config.RefreshInterval + w.Config.ProbeAfter + 2*time.Minute
		if m.ours() && w.now-m.cutOff >= notice && !w.underAttack() {
			w.check(knowsCutOff, m, !status.Joined, "it has been cut off since %v", m.cutOff)
		}
		w.checkPaused(m, status)
		if w.Attack.Kind == sim.Eclipse {
			seats := len(status.Table) - len(w.named(kadtest.IDs(status.Table)))
			w.check(fewSubnets, m, seats <= 3*w.Attack.Subnets, "attackers have %d seats", seats)
		}
	}
	for _, pair := range w.found {
		w.check(callersOwn, pair[0], w.stage.Dialed(pair[0].number, pair[1].number), "its connection to %v is gone", pair[1])
	}
	w.checkStayWithdrawn()
	if !w.isWhole() || w.underAttack() || w.excuse(strangers, !w.heldTogether()) {
		return
	}
	for _, m := range w.where((*member).mayCall) {
		w.checkStatus(m, statuses[m])
	}
	if !w.passesOnUndialable() {
		w.checkValuesFollow()
		w.checkKept()
		w.checkAllWithdrawn()
		w.checkWatchesAreCurrent()
	}
}

func (w *world) underAttack() bool { return w.excuse(neverWhole, w.Attack.Kind != "") }

func (w *world) checkNeverBack(m *member) {
	for _, key := range w.keys {
		before, now := m.holds[key], w.held(m, key)
		switch {
		case now == nil:
			w.checkNotShortened(m, key)
			delete(m.holds, key)
		case len(before) > 0 && before[len(before)-1] == now && now.shortest < now.lifetime:
			w.check(notShortened, m, true, "")
		case len(before) == 0 || before[len(before)-1] != now:
			// A write that has failed may stand between the two.
			for _, v := range before {
				w.check(neverBack, m, !w.earlier(now, v), "under %s it had %v, and has %v", key, v, now)
			}
			m.holds[key] = append(before, now)
		}
	}
}

// checkNotShortened takes a server that has no value under a key.
func (w *world) checkNotShortened(m *member, key string) {
	all := w.writes[key]
	for _, v := range all {
		replaceable := slices.ContainsFunc(all, func(other *write) bool {
			inBetween := other.settled >= v.began && v.shortest < v.lifetime // of the write and its repeat
			return other != v && (other.shortest < w.Config.ValueLifetime || inBetween)
		})
		lives := w.now-v.began+2*w.drift+time.Minute < v.lifetime && w.now-all[0].began+2*w.drift+time.Minute < w.Config.ValueLifetime
		if lives && !replaceable && m.wiped < v.began && slices.Contains(v.confirmed, m) {
			w.check(notShortened, m, false, "it has confirmed %v under %s, and has nothing", v, key)
		}
	}
}

func (w *world) checkStatus(m *member, status Status) {
	if len(w.closest("", m)) == 0 {
		return
	}
	w.check(joined, m, status.Joined, "%s", status.Reason)
	useless := slices.DeleteFunc(w.named(kadtest.IDs(status.Table)), (*member).dialable)
	if !w.excuse(restedTable, w.mayRest(m) && len(useless) > 0) {
		w.check(cleanTables, m, len(useless) == 0, "its table has %v", useless)
	}
	if !m.client && !w.passesOnUndialable() && !w.excuse(nextRefresh, w.now < 2*w.Config.RefreshInterval) {
		w.check(knowsNAT, m, status.Undialable == m.has(sim.NAT), "it says that it cannot be dialled: %v", status.Undialable)
	}
}

// checkOnMajority demands that a majority of the closest servers has a record, as some node sees them.
func (w *world) checkOnMajority(p Promise, source *member, key string, closest []*member, has func(*member) bool) {
	holders := slices.DeleteFunc(slices.Clone(closest), func(server *member) bool { return !has(server) })
	w.check(p, source, 2*len(holders) > len(closest), "of the closest to %v, which are %v, only %v have it", &call{caller: source, key: key}, closest, holders)
}

func (w *world) checkValuesFollow() {
	for _, key := range w.keys {
		for _, v := range w.writes[key] {
			stayed := func(m *member) bool { return m.dialable() && m.wiped < v.began && w.held(m, key) == v }
			i := slices.IndexFunc(v.confirmed, stayed)
			switch {
			case i < 0 || !v.succeeded || w.now < v.settled+w.settle():
			case w.excuse(recordsStay, !w.Swarm.RecordsFollow):
			case w.excuse(otherPrograms, w.mixed):

			case w.excuse(lifeIsOver, w.mayBeOver(v)):
			default:
				closest := w.closest(key, nil)
				unseen := w.isLarge() && !slices.ContainsFunc(closest, stayed)
				w.checkOnMajority(valuesFollow, v.confirmed[i], key, closest, func(m *member) bool {
					missed := slices.Contains(v.present, m) && !slices.Contains(v.confirmed, m) && m.stopped < v.began
					return w.holdsSince(m, v) || w.excuse(passedOver, missed) || w.excuse(displaced, unseen && (m.wiped >= v.began || (m.started < v.began && !slices.Contains(v.present, m))))
				})
			}
		}
	}
}

func (w *world) isLarge() bool { return len(w.where((*member).dialable)) > 2*w.Config.BucketSize }

func (w *world) checkKept() {
	for _, m := range w.where((*member).mayCall) {
		for _, key := range slices.Concat(w.keys, w.announced) {
			since, kept := m.keeps[key]
			closest := w.closest(key, m)
			if p := w.presences[renewal{key, m}]; p != nil && p.last.withdraws() && !p.last.Returned {
				continue
			}
			if kept && len(closest) > 0 && w.now >= max(since, w.renewed[renewal{key, nil}], w.renewed[renewal{key, m}])+w.settle() {
				w.checkKeptKey(m, key, closest)
			}
		}
	}
}

func (w *world) checkKeptKey(m *member, key string, closest []*member) {
	item := w.stage.Kept(m.number, key)
	w.check(keptIsHeld, m, item != nil && !item.Pending, "%v stands at %+v", &call{caller: m, key: key}, item)
	if item == nil {
		return
	}
	if w.excuse(lifeIsOver, w.Config.RepublishInterval+2*w.drift >= w.Config.ValueLifetime || 4*w.drift >= w.providerLife()) {
		return
	}
	if w.excuse(outlived, slices.ContainsFunc(w.writes[key], func(v *write) bool { return v.shortest < w.Config.ValueLifetime })) {
		return
	}
	w.checkGrowth(m, key, len(closest))
	has := func(server *member) bool {
		if own := w.held(m, key); own != nil {
			return w.holdsSince(server, own)
		}
		return w.provides(server, key, m.peer.ID())
	}
	republished := w.faults == 0 || w.now >= w.wholeAt+w.Config.RepublishInterval+w.drift
	if w.excuse(recordsStay, !w.Swarm.RecordsFollow && !republished) {
		return
	}
	w.checkOnMajority(keptIsHeld, m, key, closest, func(server *member) bool {
		return has(server) || w.excuse(emptyInCrowd, w.isLarge() && !republished && server.wiped >= m.keeps[key])
	})
}

// checkGrowth goes by the servers' stores. One that has stopped since may have been a holder.
func (w *world) checkGrowth(m *member, key string, possible int) {
	since := m.keeps[key]
	has := func(s *member) bool { return w.held(s, key) != nil || w.provides(s, key, m.peer.ID()) }
	holders := w.where(func(s *member) bool {
		return s != m && !s.client && (has(s) || w.excuse(recordsStay, s.stopped >= since))
	})
	w.check(keptGrows, m, 2*(len(holders)+1) > possible, "%v is on %v, and could have %d holders", &call{caller: m, key: key}, holders, possible)

	isNew := func(s *member) bool { return s.started > since }
	old := w.where(func(s *member) bool { return !s.client && !isNew(s) })
	if len(w.where((*member).dialable)) >= 8*max(len(old), w.Config.BucketSize/2) {
		w.check(keptMoves, m, slices.ContainsFunc(holders, isNew), "%v is on %v", &call{caller: m, key: key}, holders)
	}
}

// checkCost takes the requests of a pause. One that is idle began in a whole swarm without calls.
func (w *world) checkCost(pause time.Duration, requests int, idle bool) {
	if pause < w.Config.RefreshInterval || requests == 0 || w.underAttack() {
		return
	}
	// A pause may hold the ends of two rounds besides its whole ones.
	rounds, upkeep := int(pause/w.Config.RefreshInterval)+2, 0
	for _, m := range w.members {
		upkeep += rounds * (6*len(m.knows) + 60)
	}
	records := len(w.keys) + len(w.renewed)
	if w.excuse(shortLivesCost, w.Config.AnnouncementLifetime > 0) {
		for _, m := range w.members {
			upkeep += len(m.keeps) * int(3*pause/w.Config.AnnouncementLifetime+1) * 3 * w.Config.BucketSize
		}
	}
	if w.excuse(watchesCost, len(w.watches) > 0) {
		upkeep += len(w.watches) * int(pause/(w.Config.WatchInterval*4/5)+2) * 2 * (w.Config.BucketSize + 1)
	}
	if idle && !w.excuse(disjointPaths, w.Config.Paths > 1) {
		w.check(idleCost, w.members[0], requests <= upkeep+rounds*records*w.Config.BucketSize, "the swarm has sent %d requests in %v, and its upkeep is %d", requests, pause, upkeep)
	}
	limit := 20*upkeep + 60*(w.faults+1)*len(w.members)*records
	w.check(boundedCost, w.members[0], requests <= limit, "the swarm has sent %d requests in %v, and may %d", requests, pause, limit)
}

// calm waits until the swarm must be whole, and then makes each kind of call.
func (w *world) calm(random *rand.Rand) {
	if w.wholeAt == never {
		return
	}
	w.finishCalls()
	w.pause(max(w.wholeAt-w.now, 0))
	if len(w.members) <= 12 || w.Seed%8 == 0 {
		w.pause(w.Config.RefreshInterval) // to see what it costs at rest
	}
	w.say("the swarm is whole")
	steps := []Step{{Do: Closest}, {Do: Closest}, {Do: FindPeer}, {Do: Provide, Whole: true}}
	for key := range 3 {
		steps = append(steps, Step{Do: Get, Key: key, Count: w.Config.Quorum}, Step{Do: FindProviders, Key: key, Count: 20})
	}
	for _, s := range append(steps, Step{Do: Put}, Step{Do: Get, Count: w.Config.Quorum}) {
		for _, caller := range sample(w.where((*member).mayCall), 1, random) {
			w.call(&s, caller, random)
			w.finishCalls()
		}
	}
	w.inspect()
}
