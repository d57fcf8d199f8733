package core

import "github.com/kadenza-dht/kadenza/kadt"

// outcome tells the table's machines and the owner what became of a request.
func (c *Core) outcome(from *kadt.Event) {
	r := c.requests.byID.Get(uint64(from.ID))
	if r == nil {
		return
	}
	ev := r.interpret(from)
	c.learnFrom(r, &ev)
	refusedByHost := ev.Kind == kadt.Failed && ev.Cause == kadt.Limited
	if refusedByHost && c.mayRetry(r) {
		c.retry(r, &ev)
		return
	}

	// A large transfer can fail for its size alone, and a bare dial proves nothing.
	showsHealth := r.class < large && r.message != nil
	// Admission decides on the answer to a FIND_NODE, or on a failure. After any other
	// outcome it has to ask the peer itself.
	admits := showsHealth && r.message.Type == kadt.FindNode
	owner, rp := r.owner, r.remote
	if rp.unseen && ev.Kind == kadt.Replied && !admits {
		c.introduce(rp)
	}
	rp.unseen = false
	c.release(r)

	if showsHealth {
		c.feed(&c.upkeep[admission], &ev)
		c.feed(&c.upkeep[probe], &ev)
	}
	if owner != nil && owner != &c.upkeep[admission] && owner != &c.upkeep[probe] {
		c.feed(owner, &ev)
	}
}

// interpret turns the driver's outcome into the event that machines take.
func (r *request) interpret(from *kadt.Event) kadt.Event {
	ev := kadt.Event{
		Kind: from.Kind, Cause: from.Cause, Detail: from.Detail, Reply: from.Reply,
		Peer: r.peer, Request: r.message, Late: r.late,
	}
	switch {
	case ev.Kind == kadt.Failed && r.timedOut && ev.Cause == kadt.Aborted:
		ev.Cause, ev.Detail = kadt.TimedOut, ""
	case ev.Kind == kadt.Replied && !answers(ev.Reply, r.message):
		ev.Kind, ev.Cause, ev.Reply = kadt.Failed, kadt.Malformed, nil
	case ev.Kind == kadt.Replied && r.remote.identity != nil:
		ev.Peer = r.remote.identity
	case ev.Kind == kadt.Replied && from.Peer != nil && from.Peer.Key() == r.remote.key:
		ev.Peer = from.Peer
	}
	return ev
}

// learnFrom updates all that the core measures with a request's outcome.
func (c *Core) learnFrom(r *request, ev *kadt.Event) {
	rs, took := &c.requests, c.now.Sub(r.sentAt)
	if ev.Kind == kadt.Replied && r.class < large && r.message != nil {
		rs.slow.sample(r.class, took)
		r.remote.roundTrip = took
		if r.class == cold {
			r.remote.roundTrip /= 2 // the handshake took the other half
		}
	}
	if r.owner != nil && r.owner.task != nil && !r.overdue && r.class < large {
		rs.slow.count(false)
	}
	if ev.Kind == kadt.Replied {
		rs.uploads.delivered(r, took, &c.params.Config)
	}
	c.remember(r, ev)
	rs.dialLog.note(c.now, r, ev)
	rs.refusers.note(c.now, ev)
}

// withdraw fails a request that the driver does not have.
func (c *Core) withdraw(r *request, cause kadt.Cause, detail string) {
	c.post(r.owner, kadt.Event{Kind: kadt.Failed, Cause: cause, Detail: detail, Peer: r.peer, Request: r.message, Late: r.late})
	c.release(r)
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
