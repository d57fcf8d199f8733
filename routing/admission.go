package routing

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// maxChecks bounds the newcomers whose first FIND_NODE is unanswered.
const maxChecks = 128

// Admission decides who enters the table: a server that has answered a FIND_NODE and
// fits the swarm's rules (the specification's "Checking peer behaviour before adding to
// routing table"). It wants every outcome, whoever sent the request, and asks newly
// identified servers itself. Those that have come to us are dialled back first (dialback.go).
type Admission struct {
	table    *Table
	question *kadt.Message
	// checks holds the newcomers that have been sent the question, maxChecks at most.
	checks  []check
	refused [refusals]uint64
	// book is nil unless the core drives it. dialing holds those that are being dialled back, maxChecks at most.
	book    *peers.Book
	dialing []*kadt.Peer
}

type check struct {
	key     kadt.Key
	inbound bool
}

// NewAdmission returns the machine that fills table.
func NewAdmission(table *Table) *Admission {
	return &Admission{table: table, question: table.findSelf(forAdmission)}
}

// Step implements [kadt.Machine].
func (a *Admission) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch ev.Kind {
	case kadt.Identified:
		return a.identified(now, ev, out)
	case kadt.Replied, kadt.Failed:
		return a.outcome(now, ev, out)
	case kadt.Restored:
		return a.restore(now, ev, out)
	default:
	}
	return out
}

func (a *Admission) outcome(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if ev.Request == nil && len(a.dialing) > 0 {
		return a.dialedBack(now, ev, out)
	}
	check, own := a.endCheck(ev)
	switch seat := a.table.entry(ev.Peer.Key()); {
	case ev.Kind == kadt.Failed:
		return a.failed(now, ev, out)
	case !own && (seat == nil || !seat.proven) && a.inDoubt(ev.Peer):
		// Its answer shows nothing of its addresses, and the cache passes it to calls with or without a seat.
		identified, _ := a.book.Server(ev.Peer.Key())
		if p, why := a.table.screen(identified.Peer); why == accepted {
			out = a.dialBack(now, p, out)
		}
		return a.identified(now, identified, out)
	case !own && seat == nil && (a.knownUndialable(ev.Peer) || a.hasHungUp(ev.Peer)):
		a.book.Cache.Forget(ev.Peer)
		return out // the answer may have come on a connection of its own, which has closed since
	case ev.Request == nil || ev.Request.Type != kadt.FindNode || seat != nil:
		return out
	case !a.inDoubt(ev.Peer):
		a.table.setDialable(ev.Peer.Key())
	}
	return a.evictUndialable(a.admit(now, ev.Peer, check.inbound, out))
}

// Deadline implements [kadt.Machine]. Admission only reacts.
func (a *Admission) Deadline() (kadt.Time, bool) { return kadt.Never.Due() }

// TurnedAway counts the times that a peer was refused a seat, by reason.
func (a *Admission) TurnedAway() map[string]uint64 {
	counts := map[string]uint64{}
	for why := refusedClient; why < refusals; why++ {
		if n := a.refused[why]; n > 0 {
			counts[why.String()] = n
		}
	}
	return counts
}

// identified takes a peer's own word on its addresses and its role.
func (a *Admission) identified(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	p, why := a.table.screen(ev.Peer)
	if !ev.IsServer() {
		why = refusedClient
	}
	seated, ok := a.table.GetNode(p.Key())
	inDoubt := a.inDoubt(p)
	if why == accepted {
		out = a.reconsider(now, p, inDoubt, out)
	}
	switch {
	case why != accepted:
	case ok && seated.Covers(p) && p.Covers(seated):
		return a.prove(now, p, out)
	case ok && a.table.diverse(p):
		a.table.readdress(p)
		if !p.Covers(seated) {
			a.table.entry(p.Key()).proven = false
		}
		return a.prove(now, p, out)
	case ok:
		why = refusedGroup
	case a.checking(p.Key()) >= 0:
		return out
	case len(a.checks) == maxChecks:
		why = refusedBusy
	case a.table.Live() == 0:
		// Suspects may hold every seat. They are evicted only once somebody has answered.
	default:
		why = a.table.room(p, ev.Inbound)
	}
	if why != accepted {
		return a.refuse(now, p, why, out)
	}
	if inDoubt {
		out = a.dialBack(now, p, out)
	}
	if inDoubt && a.table.Live() > 0 {
		return out
	}
	return a.ask(p, ev.Inbound, out)
}

// ask sends a newcomer its first FIND_NODE.
func (a *Admission) ask(p *kadt.Peer, inbound bool, out []kadt.Command) []kadt.Command {
	if a.checking(p.Key()) >= 0 || len(a.checks) == maxChecks {
		return out
	}
	a.checks = append(a.checks, check{p.Key(), inbound})
	return append(out, kadt.NewSend(p, a.question))
}

// admit seats a stranger that has answered, or keeps it as a replacement.
func (a *Admission) admit(now kadt.Time, p *kadt.Peer, unsolicited bool, out []kadt.Command) []kadt.Command {
	p, why := a.table.screen(p)
	if why == accepted {
		why = a.table.room(p, unsolicited)
	}
	if why == accepted {
		a.table.seat(p, entry{since: now, unsolicited: unsolicited, proven: a.book != nil && a.book.Dialable(p.Key())})
		out = append(out, kadt.Command{Kind: kadt.Added, Peer: p})
		if a.inDoubt(p) {
			return a.dialBack(now, p, out) // it may have moved since its check began
		}
		return out
	}
	a.refused[why]++
	if why == refusedFull && (!unsolicited || a.table.Live() == 0) {
		b := a.table.bucketOf(p.Key())
		b.keepReplacement(p, now, a.table.cfg.BucketSpares)
		a.challenge(now, b)
	}
	return out
}

// challenge marks the least recently seen peer of a full bucket for a probe. It loses
// its seat only if it fails (the specification's "Replacement Policy").
func (a *Admission) challenge(now kadt.Time, b *bucket) {
	oldest := &b.entries[0]
	for i := range b.entries {
		e := &b.entries[i]
		if e.wanted || e.probing || e.suspect {
			return // a seat is in question already
		}
		if e.since < oldest.since {
			oldest = e
		}
	}
	// Lookups meet full buckets all the time, and must not double the probes.
	if now.Sub(oldest.since) >= 2*a.table.cfg.ProbeAfter {
		a.table.setWanted(oldest, true)
	}
}

func (a *Admission) failed(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch {
	case ev.Cause == kadt.NotServer:
		return a.refuse(now, ev.Peer, refusedClient, out)
	case ev.Cause == kadt.Barred:
		return a.refuse(now, ev.Peer, refusedVetting, out)
	case isAbout(&ev, forAdmission) && !ev.Cause.IsLocal():
		a.refused[refusedSilent]++
	}
	return out
}

// refuse counts a refusal, and takes away whatever place the peer had.
func (a *Admission) refuse(now kadt.Time, p *kadt.Peer, why refusal, out []kadt.Command) []kadt.Command {
	a.refused[why]++
	if why == refusedFull {
		return out
	}
	if b := a.table.bucketOf(p.Key()); b != nil {
		b.dropReplacement(p.Key())
	}
	// A server that is paused looks like a client. It may be the only way back to the others.
	if seated, ok := a.table.GetNode(p.Key()); ok && why == refusedClient && !a.table.cfg.OnlyProbesEvict {
		a.table.lost.add(now, seated)
	}
	return a.table.evict(p, out)
}

func (a *Admission) restore(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	e := entry{since: now, proven: true}
	if !ev.KnownAlive() {
		e = entry{since: now.Add(-peers.Grace), suspect: true} // due for a recheck at once
		ev.Peers = a.table.recallLost(now, ev.Peers)
	}
	for _, p := range ev.Peers {
		if cfg := a.table.cfg; cfg.OnlyProbesEvict && ev.KnownAlive() {
			// Its probes are rare, so a table that has been running has peers of every age.
			e.since = now.Add(-cfg.ProbeAfter / (1 << 16) * time.Duration(fingerprintOf(p.Key())^fingerprintOf(a.table.self.Key)))
		}
		if p, ok := a.table.add(p, e); ok {
			out = append(out, kadt.Command{Kind: kadt.Added, Peer: p})
		}
	}
	return out
}

func (a *Admission) checking(key kadt.Key) int {
	return slices.IndexFunc(a.checks, func(c check) bool { return c.key == key })
}

// endCheck forgets and returns the check that an outcome belongs to, if any.
func (a *Admission) endCheck(ev kadt.Event) (c check, found bool) {
	if !isAbout(&ev, forAdmission) {
		return c, false
	}
	i := a.checking(ev.Peer.Key())
	if i >= 0 {
		c = a.checks[i]
		a.checks = slices.Delete(a.checks, i, i+1)
	}
	return c, i >= 0
}
