package routing

import (
	"math/rand/v2"
	"slices"

	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// maxProbes bounds the probes that are out at once.
const maxProbes = 16

// Probe finds out which peers of the table have left. It wants every outcome,
// whoever sent the request, and a [kadt.Refreshed] after each refresh. It then probes
// the peers that are still unheard, or failing that once every refresh interval.
//
// A peer that fails becomes a suspect. It is evicted only if it also fails a recheck by its
// own fault, and a recheck goes out only just after some other peer has answered. So when our
// own link is down, nobody is rechecked and the table is kept.
type Probe struct {
	table *Table
	rng   *rand.Rand
	// book has the verdicts. Unless it is shared, the probe keeps it up and checks its link.
	book   *peers.Book
	shared bool
	// The two requests differ only in their tags.
	probe, recheck *kadt.Message

	// inFlight counts our requests without an outcome.
	inFlight  int
	nextRound kadt.Time
	// nextRecheck is at or before the time when the first suspect is due.
	nextRecheck kadt.Time
}

// NewProbe returns the machine that prunes table.
func NewProbe(now kadt.Time, table *Table, rng *rand.Rand) *Probe {
	p := &Probe{
		table: table, rng: rng, book: new(peers.Book), probe: table.findSelf(forProbe), recheck: table.findSelf(forRecheck),
		nextRound: now.Add(table.cfg.RefreshInterval), nextRecheck: kadt.Never,
	}
	uncached := *table.cfg
	uncached.CacheEntries = 0
	p.book.Init(table.self, &table.swarm, &uncached, table.self.Key.Head())
	p.book.Link.Witnesses = p.witnesses
	return p
}

// Consult is for package core, whose book judges the outcomes for all its machines. A probe that
// is driven by hand needs none.
func (p *Probe) Consult(book *peers.Book) {
	p.book, p.shared = book, true
	book.Link.Witnesses = p.witnesses
}

// Offline reports whether no peer of the table answers, which most likely
// means that our own link is down.
func (p *Probe) Offline() bool {
	return p.table.Len() > 0 && (p.Silent() || p.table.Live() == 0)
}

// Silent reports whether several rounds of witnesses in a row have gone unanswered.
func (p *Probe) Silent() bool { return p.book.Link.State() == peers.LinkDown }

// Step implements [kadt.Machine].
func (p *Probe) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch ev.Kind {
	case kadt.Tick:
		if now >= p.nextRound {
			p.startRound(now)
		}
	case kadt.Refreshed, kadt.Finished: // a driver of its own may send either
		p.startRound(now)
	case kadt.Replied, kadt.Failed:
		out = p.outcome(now, &ev, out)
	case kadt.Heard:
		if e := p.table.entry(ev.Peer.Key()); e != nil && !e.suspect {
			e.since = now
		}
	case kadt.Skipped:
		p.nextRound = now.Add(p.table.cfg.RefreshInterval)
	case kadt.Rejoin:
		p.book.Link.Hurry()
	case kadt.Restored:
		p.nextRecheck = now
	default:
	}
	if now >= p.recheckTime() {
		out = p.recheckSuspects(now, out)
	}
	if p.table.wanted > 0 && !p.Offline() {
		out = p.probeWanted(out)
	}
	if !p.shared {
		out = p.book.Link.Step(now, ev, out)
	}
	return out
}

// Deadline implements [kadt.Machine].
func (p *Probe) Deadline() (kadt.Time, bool) {
	due := min(p.nextRound, p.recheckTime())
	if !p.shared {
		witnessDue, _ := p.book.Link.Deadline()
		due = min(due, witnessDue)
	}
	return due.Due()
}

func (p *Probe) recheckTime() kadt.Time {
	if p.book.Link.Checking() || p.inFlight >= maxProbes {
		return kadt.Never // an outcome is to come
	}
	return p.nextRecheck
}

func (p *Probe) startRound(now kadt.Time) {
	p.nextRound = now.Add(p.table.cfg.RefreshInterval)
	for _, e := range p.table.all() {
		if !e.suspect && !e.probing && now.Sub(e.since) >= p.table.cfg.ProbeAfter {
			p.table.setWanted(e, true)
		}
	}
}

func (p *Probe) outcome(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	own, e := isAbout(ev, forProbe) || isAbout(ev, forRecheck), p.table.entry(ev.Peer.Key())
	if !p.shared {
		r := p.book.Hold(ev.Peer.Key())
		p.book.Judge(now, r, ev, &peers.Attempt{Peer: ev.Peer, Sent: p.book.Link.Moment(), Telling: e != nil, Probe: own})
		p.book.Release(r)
	}
	if own && p.inFlight > 0 {
		p.inFlight--
	}
	if e == nil || ev.Request == nil {
		return out
	}
	e.probing = e.probing && !own
	if ev.Kind == kadt.Failed {
		return p.failed(now, e, ev, own, out)
	}
	p.mark(now, e, false)
	return out
}

func (p *Probe) failed(now kadt.Time, e *entry, ev *kadt.Event, own bool, out []kadt.Command) []kadt.Command {
	seated, _ := p.table.GetNode(ev.Peer.Key())
	switch verdict, rechecked := p.book.Verdict(seated), e.suspect && isAbout(ev, forRecheck); {
	case rechecked && verdict == peers.TheirFault:
		if !p.table.cfg.OnlyProbesEvict {
			p.table.lost.add(now, seated)
		}
		return p.table.evict(ev.Peer, out)
	case rechecked:
		e.since = now // it waits its turn again
	case ev.Cause == kadt.Refused && !own:
		// It is alive, and may have had a reason. Only a probe must be answered.
	case !e.suspect && verdict != peers.OurFault:
		p.mark(now, e, true)
	}
	if e.suspect {
		p.nextRecheck = min(p.nextRecheck, e.since.Add(peers.Grace))
	}
	return out
}

// mark notes that a peer has answered or failed, which makes any probe of it needless.
func (p *Probe) mark(now kadt.Time, e *entry, suspect bool) {
	e.since = now
	e.proven = e.proven && !suspect
	p.table.setSuspect(e, suspect)
	p.table.setWanted(e, false)
}

func (p *Probe) probeWanted(out []kadt.Command) []kadt.Command {
	// Waiting until several can go saves going through the table for each.
	if p.inFlight > maxProbes/2 {
		return out
	}
	for peer, e := range p.table.all() {
		if p.table.wanted == 0 || p.inFlight >= maxProbes {
			break
		}
		if e.wanted && !e.probing {
			out = p.send(peer, e, p.probe, out)
		}
	}
	return out
}

func (p *Probe) recheckSuspects(now kadt.Time, out []kadt.Command) []kadt.Command {
	p.nextRecheck = kadt.Never
	for peer, e := range p.table.all() {
		if !e.suspect || e.probing {
			continue
		}
		due := e.since.Add(peers.Grace)
		if now >= due && p.book.Link.Fresh(now) && p.inFlight < maxProbes {
			out = p.send(peer, e, p.recheck, out)
		} else {
			p.nextRecheck = min(p.nextRecheck, due)
		}
	}
	if now >= p.recheckTime() {
		p.book.Link.Prove(now)
	}
	return out
}

// witnesses picks n random peers, the live before the suspects.
func (p *Probe) witnesses(n int) (picked []*kadt.Peer) {
	var live, suspects []*kadt.Peer
	for peer, e := range p.table.all() {
		if e.suspect {
			suspects = append(suspects, peer)
		} else {
			live = append(live, peer)
		}
	}
	for _, pool := range [][]*kadt.Peer{live, suspects} {
		for len(picked) < n && len(pool) > 0 {
			i := p.rng.IntN(len(pool))
			picked = append(picked, pool[i])
			pool = slices.Delete(pool, i, i+1)
		}
	}
	return picked
}

func (p *Probe) send(peer *kadt.Peer, e *entry, request *kadt.Message, out []kadt.Command) []kadt.Command {
	p.table.setWanted(e, false)
	e.probing = true
	p.inFlight++
	return append(out, kadt.NewSend(peer, request))
}
