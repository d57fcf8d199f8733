package routing

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxProbes bounds the probes that are out at once.
	maxProbes = 16
	// recheckDelay is the time that a suspect gets to come back.
	recheckDelay = 5 * time.Second
	// proofLifetime is how long a reply proves that our own link is up.
	proofLifetime = time.Second
	// maxWitnessDelay caps the back-off between rounds of witnesses.
	maxWitnessDelay = 8 * time.Second
	// witnessesPerRound is how many peers are asked once a first one has failed.
	witnessesPerRound = 4
)

// Probe finds out which peers of the table have left. It wants every outcome,
// whoever sent the request, and a [kadt.Refreshed] after each refresh. It then probes
// the peers that are still unheard, or failing that once every refresh interval.
//
// A peer that fails becomes a suspect. It is evicted only if it also fails a
// recheck, and a recheck goes out only just after some other peer has replied.
// If nobody has, a witness is asked first. So when our own link is down, no
// witness answers, nobody is rechecked and the table is kept.
type Probe struct {
	table *Table
	rng   *rand.Rand
	// The three requests differ only in their tags.
	probe, recheck, witness *kadt.Message

	// inFlight counts our requests without an outcome, and witnesses those of them that
	// have gone to witnesses.
	inFlight, witnesses int
	// provenUntil is when the last reply stops proving our link.
	provenUntil kadt.Time
	// silentRounds counts the rounds of witnesses since the last reply.
	silentRounds int

	nextRound kadt.Time
	// nextRecheck is at or before the time when the first suspect is due.
	nextRecheck kadt.Time
	nextWitness kadt.Time
}

// NewProbe returns the machine that prunes table.
func NewProbe(now kadt.Time, table *Table, rng *rand.Rand) *Probe {
	return &Probe{
		table: table, rng: rng,
		probe: table.findSelf(forProbe), recheck: table.findSelf(forRecheck), witness: table.findSelf(forWitness),
		nextRound: now.Add(table.cfg.RefreshInterval), nextRecheck: kadt.Never,
	}
}

// Offline reports whether no peer of the table answers, which most likely
// means that our own link is down.
func (p *Probe) Offline() bool {
	return p.table.Len() > 0 && (p.Silent() || p.table.Live() == 0)
}

// Silent reports whether several rounds of witnesses in a row have gone unanswered.
func (p *Probe) Silent() bool { return p.silentRounds > 2 }

// Step implements [kadt.Machine].
func (p *Probe) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch ev.Kind {
	case kadt.Tick:
		if now >= p.nextRound {
			p.startRound(now)
		}
	case kadt.Refreshed, kadt.Finished: // a driver of its own may send either
		p.startRound(now)
	case kadt.Replied:
		p.replied(now, ev)
	case kadt.Failed:
		out = p.failed(now, ev, out)
	case kadt.Heard:
		if e := p.table.entry(ev.Peer.Key()); e != nil && !e.suspect {
			e.since = now
		}
	case kadt.Rejoin:
		p.nextWitness, p.witnesses = now, 0 // those that are out may be hanging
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
	return out
}

// Deadline implements [kadt.Machine].
func (p *Probe) Deadline() (kadt.Time, bool) { return min(p.nextRound, p.recheckTime()).Due() }

func (p *Probe) recheckTime() kadt.Time {
	awaitsWitness := p.witnesses > 0 && p.silentRounds > 0
	if awaitsWitness || p.inFlight >= maxProbes {
		return kadt.Never // an outcome is to come, and will wake us
	}
	return max(p.nextRecheck, p.nextWitness)
}

func (p *Probe) startRound(now kadt.Time) {
	p.nextRound = now.Add(p.table.cfg.RefreshInterval)
	for _, e := range p.table.all() {
		if !e.suspect && !e.probing && now.Sub(e.since) >= p.table.cfg.ProbeAfter {
			p.table.setWanted(e, true)
		}
	}
}

func (p *Probe) replied(now kadt.Time, ev kadt.Event) {
	e := p.settle(ev)
	if ev.Request == nil {
		return // a bare connection may be an old one, and proves nothing
	}
	p.provenUntil, p.silentRounds, p.nextWitness = now.Add(proofLifetime), 0, 0
	if e != nil {
		e.since = now
		p.table.setSuspect(e, false)
		p.table.setWanted(e, false)
	}
}

func (p *Probe) failed(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	e := p.settle(ev)
	switch {
	case e == nil:
	case ev.Cause.IsLocal():
		// Our own doing. A suspect waits its turn again.
		if e.suspect {
			e.since = now
		}
	case ev.Cause == kadt.Refused && !p.owns(&ev):
		// It is alive, and may have had a reason. Only a probe must be answered.
	case p.table.cfg.OnlyProbesEvict && !p.owns(&ev):
	case isAbout(&ev, forRecheck) && e.suspect && now > p.provenUntil.Add(p.table.cfg.RequestTimeout):
		// The recheck waited for the budget, and went out when our link was no longer proven.
		e.since = now
	case isAbout(&ev, forRecheck) && e.suspect:
		return p.table.evict(ev.Peer, out)
	case !e.suspect:
		e.since = now
		p.table.setSuspect(e, true)
		p.table.setWanted(e, false)
	}
	if e != nil && e.suspect {
		p.nextRecheck = min(p.nextRecheck, e.since.Add(recheckDelay))
	}
	if isAbout(&ev, forWitness) && p.witnesses == 0 && p.silentRounds > 0 {
		p.nextWitness = now.Add(min(time.Second<<min(p.silentRounds-1, 8), maxWitnessDelay))
	}
	return out
}

func (p *Probe) owns(ev *kadt.Event) bool {
	return isAbout(ev, forProbe) || isAbout(ev, forRecheck) || isAbout(ev, forWitness)
}

// settle notes that a request has had its outcome, and returns the peer's entry if it has one.
func (p *Probe) settle(ev kadt.Event) *entry {
	e := p.table.entry(ev.Peer.Key())
	if p.owns(&ev) && p.inFlight > 0 {
		p.inFlight--
		if isAbout(&ev, forWitness) && p.witnesses > 0 {
			p.witnesses--
		}
		if e != nil {
			e.probing = false
		}
	}
	return e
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
		due := e.since.Add(recheckDelay)
		if now >= due && now < p.provenUntil && p.inFlight < maxProbes {
			out = p.send(peer, e, p.recheck, out)
		} else {
			p.nextRecheck = min(p.nextRecheck, due)
		}
	}
	if now >= p.recheckTime() {
		out = p.askWitnesses(now, out)
	}
	return out
}

// askWitnesses asks random peers, the live before the suspects, only to learn
// whether our link is up.
func (p *Probe) askWitnesses(now kadt.Time, out []kadt.Command) []kadt.Command {
	var room [256]*kadt.Peer
	live, suspects := room[:0], []*kadt.Peer(nil)
	for peer, e := range p.table.all() {
		switch {
		case e.probing:
		case e.suspect:
			suspects = append(suspects, peer)
		default:
			live = append(live, peer)
		}
	}
	count := witnessesPerRound
	if p.silentRounds == 0 && len(live) > 0 {
		count = 1
	}
	p.silentRounds++
	p.nextWitness = now.Add(time.Second)
	for _, pool := range [][]*kadt.Peer{live, suspects} {
		for ; count > 0 && len(pool) > 0 && p.inFlight < maxProbes; count-- {
			i := p.rng.IntN(len(pool))
			out = p.send(pool[i], p.table.entry(pool[i].Key()), p.witness, out)
			p.witnesses++
			pool = slices.Delete(pool, i, i+1)
		}
	}
	return out
}

func (p *Probe) send(peer *kadt.Peer, e *entry, request *kadt.Message, out []kadt.Command) []kadt.Command {
	p.table.setWanted(e, false)
	e.probing = true
	p.inFlight++
	return append(out, kadt.NewSend(peer, request))
}
