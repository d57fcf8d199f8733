package world

import (
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/internal/basic/region"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// passesOnUndialable reports whether some servers name others that nobody can dial.
func (w *world) passesOnUndialable() bool {
	behindNAT := slices.ContainsFunc(w.members, func(m *member) bool { return m.up() && m.has(sim.NAT) })
	return behindNAT && (w.excuse(othersPassOn, w.mixed) || w.excuse(lastResort, len(w.where((*member).dialable)) < 2))
}

// checkInWholeSwarm holds a call to what is promised when there is no trouble.
func (w *world) checkInWholeSwarm(c *call) {
	if w.passesOnUndialable() {
		return
	}
	if w.excuse(crampedHost, w.Connections > 0 && w.Connections < w.Config.BucketSize && errors.Is(c.Err, kadt.ErrTimeout)) {
		return
	}
	closest := w.closest(c.key, c.caller)
	switch c.Do {
	case Closest:
		found := w.named(kadtest.IDs(c.Peers))
		w.check(findsClosest, c.caller, c.Err == nil && slices.Equal(found[:min(len(found), len(closest))], closest), "%v returns %v, and not %v", c, found, closest)
	case FindPeer:
		target := w.byID[peer.ID(c.key)]
		if !target.dialable() {
			return
		}
		present := func(a kadt.Addr) bool { return slices.Contains(target.peer.Addrs(), a) }
		w.check(findsPeer, c.caller, c.Err == nil && slices.ContainsFunc(c.Peers[0].Addrs(), present), "%v does not find %v", c, target)
	case Put, Provide, ProvideMany:
		w.checkMajority(c)
	case Get:
		w.checkLatest(c, closest)
	case FindProviders:
		w.checkAllFound(c, closest)
	case Withdraw:
		w.checkWithdrawal(c)
	case WaitJoined:
		w.check(joined, c.caller, c.Err == nil, "%v fails", c)
	default:
		return
	}
	w.checkQuick(c)
}

func (w *world) checkMajority(c *call) {
	if c.Err != nil {
		better := c.write != nil && isRanked(c.key) && slices.ContainsFunc(w.writes[c.key], func(v *write) bool { return v.value > c.Value })
		w.check(writeSucceeds, c.caller, better && errors.Is(c.Err, kadt.ErrStale), "%v fails", c)
		return
	}
	for _, key := range c.Keys {
		closest := w.closest(key, c.caller)
		holders := slices.DeleteFunc(slices.Clone(closest), func(server *member) bool { return !w.hasRecord(server, c, key) })
		needed := len(closest)/2 + 1
		if w.Config.WriteQuorum > 0 {
			needed = min(needed, w.Config.WriteQuorum)
		}
		w.check(writeSucceeds, c.caller, len(holders) >= needed, "%v has reached %v of %v", c, holders, closest)
	}
}

func (w *world) checkLatest(c *call, closest []*member) {
	got := w.version(c.key, c.Got)
	for _, server := range closest {
		v := w.shown(server, c)
		if v == nil {
			continue
		}
		others := w.where(func(m *member) bool { return c.values[m] != nil && c.values[m] != v })
		if !w.excuse(staleQuorum, c.Count > 0 && len(others) >= c.Count) {
			w.check(readsLatest, c.caller, c.Err == nil && !w.earlier(got, v), "%v returns %v, and %v has %v", c, got, server, v)
		}
	}
}

func (w *world) checkAllFound(c *call, closest []*member) {
	full := c.Count > 0 && len(c.Peers) == c.Count
	for _, server := range closest {
		for _, id := range w.listed(server, c) {
			w.check(findsAll, c.caller, full || slices.Contains(kadtest.IDs(c.Peers), id), "%v misses %v, which %v has", c, w.byID[id], server)
		}
	}
}

func (w *world) mayBeSlow() bool {
	manyAddrs := slices.ContainsFunc(w.members, func(m *member) bool { return m.has(sim.ManyAddresses) })
	return w.excuse(ownLimits, !w.hasDefaultLimits()) || w.excuse(uselessAddrs, manyAddrs)
}

func (w *world) checkQuick(c *call) {
	if w.mayBeSlow() {
		return
	}
	limit := 20 * w.RoundTrip
	if w.excuse(firstMeeting, c.began < w.departed+w.settle()+3*w.Config.SurveyInterval) || w.excuse(restedTable, w.mayRest(c.caller) && w.departed > longAgo) {
		limit += 3 * w.Config.RequestTimeout
	}
	w.check(quick, c.caller, c.Took <= limit, "%v takes %v", c, c.Took)
}

// checkPastTheDead holds a search to its time, although a few servers have just died.
func (w *world) checkPastTheDead(c *call) {
	if c.Do != FindProviders || c.Count == 0 || w.passesOnUndialable() || w.mayBeSlow() || w.excuse(ownLimits, w.Config.BucketSize < 20) {
		return
	}
	closest := w.closest(c.key, c.caller)
	enough := slices.DeleteFunc(slices.Clone(closest), func(server *member) bool { return len(w.listed(server, c)) < c.Count })
	if 2*len(enough) > len(closest) {
		inTime := len(c.FoundAfter) == c.Count && c.FoundAfter[c.Count-1] <= max(40*w.RoundTrip, 20*time.Millisecond)
		w.check(pastTheDead, c.caller, inTime, "%v finds them after %v", c, c.FoundAfter)
	}
}

// checkDefence holds a call to what is promised among attackers.
func (w *world) checkDefence(c *call) {
	holders := func(provider peer.ID) []*member {
		return w.where(func(m *member) bool { return m.peer.ID() != provider && w.provides(m, c.key, provider) })
	}
	switch {
	case w.excuse(thinCrowd, w.crowdLooksNatural(c)):
	case c.Do == Provide && !w.excuse(afterReturn, !c.Whole):
		w.check(pastTheCrowd, c.caller, len(holders(c.caller.peer.ID())) > 0, "%v reaches no honest server", c)
	case c.Do == FindProviders && !w.excuse(smallCounts, c.Count > 0 && c.Count < 20):
		for _, provider := range w.members {
			held := w.where(func(m *member) bool { return m != provider && slices.Contains(w.listed(m, c), provider.peer.ID()) })
			voters := slices.DeleteFunc(w.named(c.Answered), func(m *member) bool { return !slices.Contains(held, m) })
			share := w.leastVote(c.key)
			if len(held) > 1 && !w.excuse(sharedVotes, share < 1 && float64(len(voters))*share <= 1) {
				w.check(pastTheCrowd, c.caller, slices.Contains(kadtest.IDs(c.Peers), provider.peer.ID()), "%v misses %v, which %v have", c, provider, held)
			}
		}
	}
}

// crowdLooksNatural reports whether attackers are all that a call had a reason to reach, by the
// caller's measure of the swarm. That must not be far off.
func (w *world) crowdLooksNatural(c *call) bool {
	const drift = 1.05                                              // of the measure since the call
	backdrop := w.where(func(m *member) bool { return m.backdrop }) // the crowd hides those that came after it
	sortByDistance(backdrop, c.key)
	key, k, closest := kadt.KeyOf(c.key), w.Config.BucketSize, backdrop[0].peer
	radius := float64(region.Radius(min(drift*w.stage.Status(c.Node).Size, 1.5*float64(len(w.members))), k))
	share := func(p *kadt.Peer) float64 { return float64(p.Key().Head()^key.Head()) / radius }
	within := func(most float64) int {
		return len(slices.DeleteFunc(w.stage.Attackers(), func(p *kadt.Peer) bool { return share(p) >= most }))
	}
	unseen := within(region.CrowdedShare) < k
	mild := within(region.CrowdedShare/2) < k && within(1) < 2*k && share(closest) >= 1
	return within(share(closest)) >= k && (unseen || mild)
}

// leastVote is the share of a reply's vote that the last of all who have announced a key would get.
func (w *world) leastVote(key string) float64 {
	providers, shares := 0.0, 0.0
	for _, m := range w.members {
		if _, announced := w.renewed[renewal{key, m}]; announced {
			providers++
			shares += 1 / providers
		}
	}
	return 1 / providers / shares
}
