package core

import "github.com/kadenza-dht/kadenza/kadt"

// request is one send, from the command that asked for it to its outcome. It
// moves through the queues in this order, skipping those that it need not wait
// in: its link's parked, ready, its link's laterPuts, uploading, dialing, timely, overdue.
// One that our own host refuses goes through retrying back to ready.
type request struct {
	// owner is nil once the operation has ended. slot indexes owner.requests.
	owner *process
	slot  int
	link  *link

	peer    *kadt.Peer
	message *kadt.Message
	batch   []*kadt.Message
	insist  bool
	// upload is its size in bytes if that is large enough to be paced, or else zero.
	upload int

	priority priority
	attempt
	refusals hostRefusals
	// late says that the owner was told that the request is overdue, and withheld
	// that it was last told that the delay is ours.
	late, withheld bool

	queue          *queue
	previous, next *request
	// rank is its place in a queue that is sorted.
	rank int64
}

// attempt is a request's time with the driver. It is zero before and between those.
type attempt struct {
	id     kadt.RequestID
	sentAt kadt.Time
	// timedFrom is when its time limits start. Progress moves it on.
	timedFrom kadt.Time
	class     class
	// dialed says that it began a dial, rather than sharing one.
	dialed bool
	// paced says that its bytes count against the upload window.
	paced bool
	// overdue and aborted say that the link's counters of those names include it.
	overdue, aborted bool
	timedOut         bool
}

// class groups the requests that should take about equally long.
type class uint8

const (
	warm  class = iota // on an open connection
	cold               // after a dial
	large              // a large value, in either direction
	bulk               // a batch
	classes
)

// requests is the state of all sends.
type requests struct {
	budget
	patience patience

	// open counts the requests in any state.
	open   int
	lastID kadt.RequestID
	byID   map[kadt.RequestID]*request
	// All of a class wait equally long from timedFrom, by which these are sorted.
	timely, overdue [classes]queue
	// retrying is sorted by when each goes again.
	retrying queue

	dialLog  dialLog
	refusers refusers

	// links is by fingerprint, and salt is its secret.
	links       map[uint64]*link
	salt        uint64
	connections int

	spareRequests pool[request]
	spareLinks    pool[link]
}

// submit takes a machine's Send.
func (c *Core) submit(p *process, cmd *kadt.Command) {
	if cause, skip := c.skips(p, cmd); skip {
		c.post(p, kadt.Event{Kind: kadt.Failed, Cause: cause, Detail: "when it was last asked", Peer: cmd.Peer, Request: cmd.Request})
		return
	}
	r := c.requests.spareRequests.take()
	*r = request{
		owner: p, slot: len(p.requests), link: c.link(cmd.Peer.Key()), priority: p.priority,
		peer: cmd.Peer, message: cmd.Request, batch: cmd.Batch, insist: cmd.Yes, upload: uploadSize(cmd),
	}
	p.requests = append(p.requests, r)
	c.requests.open++
	c.enqueue(r)
}

// send hands a request that the budget allows to the driver.
func (c *Core) send(r *request) {
	rs, l := &c.requests, r.link
	rs.lastID++
	r.attempt = attempt{id: rs.lastID, sentAt: c.now, timedFrom: c.now, dialed: l.needsDial()}
	switch {
	case r.batch != nil:
		r.class = bulk
	case r.upload > 0:
		r.class = large
	case !l.connected:
		r.class = cold
	}
	if r.dialed {
		c.beginDial()
	}
	if rs.byID == nil {
		rs.byID = map[kadt.RequestID]*request{}
	}
	rs.byID[r.id] = r
	rs.timely[r.class].push(r)
	rs.uploads.begin(c.now, r)
	rs.inFlight[r.priority]++
	l.sent++
	if r.putsValue() {
		l.puts = append(l.puts, r)
	}
	c.use(r)
	c.shareDial(l)

	cmd := kadt.Command{
		Kind: kadt.Send, Op: r.owner.id, ID: r.id, Peer: r.peer, Request: r.message, Batch: r.batch,
		Yes: r.insist || r.class != warm && c.overridesBackoff(l),
	}
	c.address.update(r.owner, &cmd)
	c.out = append(c.out, cmd)
}

// outcome tells the table's machines and the owner what became of a request.
func (c *Core) outcome(from *kadt.Event) {
	r := c.requests.byID[from.ID]
	if r == nil {
		return
	}
	ev := r.interpret(from)
	c.learnFrom(r, &ev)
	if ev.Kind == kadt.Failed && ev.Cause == kadt.Limited && c.retry(r, &ev) {
		return
	}

	// A large transfer can fail for its size alone, and a bare dial proves nothing.
	owner, l, telling := r.owner, r.link, r.class < large && r.message != nil
	// The answer to a FIND_NODE is all that admission needs. So is a failure.
	if l.unseen && ev.Kind == kadt.Replied && (!telling || r.message.Type != kadt.FindNode) {
		c.introduce(l)
	}
	l.unseen = false
	c.release(r)

	if telling {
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
	case ev.Kind == kadt.Replied && r.link.identity != nil:
		ev.Peer = r.link.identity
	case ev.Kind == kadt.Replied && from.Peer != nil && from.Peer.Key() == r.link.key:
		ev.Peer = from.Peer
	}
	return ev
}

// learnFrom updates all that the core measures with a request's outcome.
func (c *Core) learnFrom(r *request, ev *kadt.Event) {
	rs, took := &c.requests, c.now.Sub(r.sentAt)
	if ev.Kind == kadt.Replied && r.class < large && r.message != nil {
		rs.patience.sample(r.class, took)
		r.link.roundTrip = took
		if r.class == cold {
			r.link.roundTrip /= 2 // the handshake took the other half
		}
	}
	if r.owner != nil && r.owner.task != nil && !r.overdue && r.class < large {
		rs.patience.count(false)
	}
	if ev.Kind == kadt.Replied {
		rs.uploads.delivered(r, took, &c.params.Config)
	}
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

// release frees all that a request holds.
func (c *Core) release(r *request) {
	rs := &c.requests
	if p := r.owner; p != nil {
		last := len(p.requests) - 1
		p.requests[r.slot], p.requests[last].slot = p.requests[last], r.slot
		p.requests[last], p.requests = nil, p.requests[:last]
	}
	c.endAttempt(r)
	rs.open--
	c.dequeue(r)
	rs.spareRequests.give(r)
}

// endAttempt frees what a request holds while the driver has it.
func (c *Core) endAttempt(r *request) {
	if r.id == 0 {
		return
	}
	rs, l := &c.requests, r.link
	delete(rs.byID, r.id)
	rs.inFlight[r.priority]--
	rs.uploads.end(c.now, r)
	l.sent--
	if r.putsValue() {
		c.endPut(r)
	}
	if r.overdue {
		l.overdue--
	}
	if r.aborted {
		l.aborted--
	}
	r.attempt = attempt{}
}

// disown deals with the requests of an operation that has ended. Those on their
// way still tell us who is alive and how long replies take, so they go on,
// unless they would open a connection for nothing or the budget is short.
func (c *Core) disown(p *process) {
	for len(p.requests) > 0 {
		last := len(p.requests) - 1
		r := p.requests[last]
		if r.id == 0 {
			c.release(r)
			continue
		}
		r.owner, p.requests[last], p.requests = nil, nil, p.requests[:last]
		if r.queue != nil && (!r.link.connected && !r.overdue || r.overdue && c.budgetShort() || r.class >= large) {
			c.abort(r)
		}
	}
}

func (c *Core) abort(r *request) {
	r.leave()
	r.aborted = true
	r.link.aborted++
	c.out = append(c.out, kadt.Command{Kind: kadt.Abort, ID: r.id})
}
