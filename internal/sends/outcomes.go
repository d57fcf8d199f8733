package sends

import (
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// outcome tells the table's machines and the sender what became of a request.
func (m *Machine) outcome(from *kadt.Event) {
	r := m.byID.Get(uint64(from.ID))
	if r == nil {
		m.endHold(from)
		return
	}
	ev := r.interpret(from)
	m.learnFrom(r, &ev)
	if ev.Kind == kadt.Failed && ev.Cause.IsLocal() && m.mayRetry(r, ev.Cause) {
		m.retry(r)
		return
	}

	m.overhear(ev, r.showsHealth())
	if r.line.probe == r && ev.Kind == kadt.Failed && !ev.Cause.IsLocal() && m.dead(r) {
		m.probeFailed(r, &ev)
	}
	if ev.Kind == kadt.Failed && ev.Cause.IsLocal() && m.expendable(r) {
		ev.Cause, ev.Detail = r.line.peer.Cause(), asBefore
	}
	if r.sender != nil && (!r.sender.Overhears || !r.showsHealth()) {
		r.sender.Owner.Post(ev)
	}
	m.free(r)
}

// showsHealth is false for a bare dial, and for a transfer that can fail for its size alone.
func (r *request) showsHealth() bool {
	return r.message != nil && (r.class < large || !r.line.peer.Connected())
}

func (r *request) asAttempt() peers.Attempt {
	return peers.Attempt{Peer: r.peer, Sent: r.sent, Silent: r.silent, Telling: r.telling && r.showsHealth(), Probe: r.insists}
}

// interpret turns the driver's outcome into the event that machines take.
func (r *request) interpret(from *kadt.Event) kadt.Event {
	ev := kadt.Event{
		Kind: from.Kind, Cause: from.Cause, Detail: from.Detail, Reply: from.Reply,
		Peer: r.peer, Request: r.message, Late: r.told != timely,
	}
	switch {
	case ev.Kind == kadt.Failed && r.timedOut && ev.Cause == kadt.Aborted:
		ev.Cause, ev.Detail = kadt.TimedOut, ""
	case ev.Kind == kadt.Replied && !answers(ev.Reply, r.message):
		ev.Kind, ev.Cause, ev.Reply = kadt.Failed, kadt.Malformed, nil
	case ev.Kind == kadt.Replied && r.line.peer.Identity() != nil:
		ev.Peer = r.line.peer.Identity()
	case ev.Kind == kadt.Replied && from.Peer != nil && from.Peer.Key() == r.line.peer.Key():
		ev.Peer = from.Peer
	}
	return ev
}

// learnFrom updates all that the core measures with a request's outcome.
func (m *Machine) learnFrom(r *request, ev *kadt.Event) {
	took := m.now.Sub(r.sentAt)
	a := r.asAttempt()
	timed := ev.Kind == kadt.Replied && r.class < large && r.message != nil
	if timed {
		a.RoundTrip = took
		if r.class == cold {
			a.RoundTrip /= 2 // the handshake took the other half
		}
	}
	if r.sender != nil && r.sender.Task != nil && !r.overdue && r.class < large {
		m.slow.count(false)
	}
	if ev.Kind == kadt.Replied {
		m.uploads.delivered(r, took, m.cfg)
	}
	m.book.Judge(m.now, r.line.peer, ev, &a)
	// A reply that has waited out an outage of ours would make every later silence look timely.
	if timed && !m.book.Link.Interrupted(r.sent) {
		m.slow.sample(r.class, took)
	}
	refusedAgain := r.refusals.count > 0 && ev.Kind == kadt.Failed && ev.Cause == kadt.Limited
	// A peer that is asked only in case it is back is expected to fail.
	if r.dialed && !refusedAgain && r.telling {
		m.book.Dials.Note(m.now, r.line.peer, ev)
	}
}

// withdraw fails a request that the driver does not have.
func (m *Machine) withdraw(r *request, cause kadt.Cause, detail string) {
	r.sender.Owner.Post(kadt.Event{Kind: kadt.Failed, Cause: cause, Detail: detail, Peer: r.peer, Request: r.message, Late: r.told != timely})
	m.free(r)
}

// answers reports whether reply is the kind that request calls for.
func answers(reply, request *kadt.Message) bool {
	switch {
	case request == nil || request.Type == kadt.AddProvider:
		return true
	case reply == nil || reply.Type != request.Type:
		return false
	case request.Type == kadt.PutValue:
		return reply.Record != nil && string(reply.Record.Value) == string(request.Record.Value)
	default:
		return true
	}
}
