package peers

import (
	"cmp"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Verdict says whose fault a failure is.
type Verdict uint8

// The verdicts.
const (
	OurFault  Verdict = iota // or nobody's: it is not held against the peer
	Undecided                // the next answers, or their absence, will tell
	TheirFault
)

// Grace is how long a silent peer is given to come back, and other traffic to show that our link
// is up, before a request is spent on either.
const Grace = 5 * time.Second

// Attempt is how a request went out.
type Attempt struct {
	// Peer has the addresses that were tried.
	Peer *kadt.Peer
	// Sent is when it went out, and Silent when it became overdue, or zero.
	Sent, Silent Moment
	// RoundTrip is that of its reply, or zero if that says nothing of the next.
	RoundTrip time.Duration
	// Telling says that a silence would tell something, of the peer or of our link. Probe says
	// that this is all that the request is for.
	Telling, Probe bool
}

// Overdue takes the news that a request is slow. With first, no other to its peer is.
func (b *Book) Overdue(now kadt.Time, r *Record, ev *kadt.Event, a *Attempt, first bool) {
	a.Silent = b.Link.Moment()
	b.Link.Note(now, ev, a.Sent, first && a.Telling && b.HealthOf(now, r, a.Peer) != Dead)
}

// Judge takes the outcome of a request to the peer of a record that is held.
func (b *Book) Judge(now kadt.Time, r *Record, ev *kadt.Event, a *Attempt) {
	if ev.Request == nil {
		return // a bare dial is for a peer that may be a client
	}
	wasDead, outages := b.HealthOf(now, r, a.Peer) == Dead, b.Link.outages
	b.Link.Note(now, ev, a.Sent, a.Telling && a.Silent == 0 && !wasDead)
	if r.trouble != nil {
		r.trouble.verdict = OurFault
	}
	switch {
	case ev.Kind == kadt.Replied:
		b.replied(now, r, ev, a)
	case refuses(ev):
		t := b.troubleOf(now, r)
		b.setHealth(now, r, Refusing)
		t.cause, t.at, t.verdict = ev.Cause, now, TheirFault
		t.refusals++
	case answered(ev) && r.trouble != nil && r.trouble.health != Refusing:
		b.setHealth(now, r, Healthy) // it has refused this request, and so it is there
	case !silent(ev) || !a.Telling || (b.cfg.OnlyProbesEvict && !a.Probe):
	case b.Link.Interrupted(a.Sent) || a.Sent < r.answered:
		// It went out during an outage of ours, or the peer has answered a later one.
	case wasDead:
		b.silentAgain(now, r)
	default:
		b.suspect(now, r, ev.Cause, a)
	}
	b.decide(now, b.Link.outages != outages)
}

// Verdict returns that on the last outcome of a request to p, if that was at p's addresses.
func (b *Book) Verdict(p *kadt.Peer) Verdict {
	if r := b.find(p.Key()); r != nil && r.trouble.concerns(p) {
		return r.trouble.verdict
	}
	return OurFault
}

func (b *Book) replied(now kadt.Time, r *Record, ev *kadt.Event, a *Attempt) {
	r.answered, r.micros = max(r.answered, a.Sent), cmp.Or(uint32(min(a.RoundTrip, time.Hour).Microseconds()), r.micros)
	if r.trouble != nil {
		b.setHealth(now, r, Healthy)
	}
	if !b.DialsBack || r.role != inboundServer || b.Cache.hasAt(ev.Peer) {
		b.Cache.answered(now, ev.Peer, r.RoundTrip())
	}
	if ev.Reply == nil {
		return
	}
	b.Cache.learn(now, ev.Request, ev.Reply)
	if ev.Request.Type == kadt.FindNode && ev.Request.Key == b.Link.key {
		b.Reach.note(now, r.key, ev.Reply.Undialable)
	}
}

// refuses reports whether a failure shows that the peer is of no use as a server. One may have
// its reasons to refuse anything but a FIND_NODE.
func refuses(ev *kadt.Event) bool {
	unanswered := ev.Cause == kadt.Refused || ev.Cause == kadt.Malformed
	return ev.Cause == kadt.NotServer || ev.Cause == kadt.Barred || (unanswered && ev.Request.Type == kadt.FindNode)
}

// suspect notes a silence, which decide then judges.
func (b *Book) suspect(now kadt.Time, r *Record, cause kadt.Cause, a *Attempt) {
	t := b.troubleOf(now, r)
	if t.health != Suspect || !t.tried.Covers(a.Peer) {
		t.tried, t.at, t.silent = cmp.Or(t.tried, a.Peer).Merge(a.Peer), now, cmp.Or(a.Silent, b.Link.Moment())
	}
	b.setHealth(now, r, Suspect)
	t.cause, t.verdict = cause, Undecided
}

// silentAgain judges the silence of a peer that is dead already. That is no surprise, so it is
// enough that our link was up when the request went out.
func (b *Book) silentAgain(now kadt.Time, r *Record) {
	t := r.trouble
	t.verdict = Undecided
	if b.Link.answeredWithin(now, proofLifetime+b.cfg.RequestTimeout) {
		t.verdict, t.at = TheirFault, now
	}
}

// decide judges the suspects. One is dead once a request has been answered that went out after it
// fell silent. An earlier request will not do, since the link may have dropped just behind its
// reply. If an outage has ended instead, none of them is to blame.
func (b *Book) decide(now kadt.Time, outageEnded bool) {
	for _, r := range slices.Backward(b.suspects) {
		switch t := r.trouble; {
		case outageEnded:
			b.setHealth(now, r, Healthy)
		case t.silent < b.Link.proven:
			b.setHealth(now, r, Dead)
			t.verdict = TheirFault
		default:
			b.Link.Prove(t.at.Add(Grace))
		}
		if b.Link.state == LinkDown {
			return // nothing is decided before the next answer, and the list may be long
		}
	}
}
