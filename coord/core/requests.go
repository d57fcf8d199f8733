package core

import (
	"github.com/kadenza-dht/kadenza/internal/basic/flat"
	"github.com/kadenza-dht/kadenza/kadt"
)

// request is one send, from the command that asked for it to its outcome. It moves
// through these queues in order, skipping those that it need not wait in:
//
//	remote.parked     for one of its peer's slots
//	ready             for its turn
//	laterPuts         for an earlier value to reach the same peer
//	uploading         for room in the upload window
//	dialing           for leave to open a connection
//	timely, overdue   for its outcome from the driver
//
// One that our own host refuses goes through retrying back to ready.
type request struct {
	// owner is nil once the operation has ended. slot indexes owner.requests.
	owner  *process
	slot   int
	remote *remotePeer

	peer           *kadt.Peer
	message        *kadt.Message
	batch          []*kadt.Message
	withoutBackoff bool
	// upload is its size in bytes if that is large enough to be paced, or else zero.
	upload int

	priority priority
	attempt
	refusals hostRefusals
	// late says that the owner was told that the request is overdue, and withheld
	// that it was last told that the delay is ours.
	late, withheld bool
	// presumedDead says that it was overdue from the start, so that its delay is no news.
	presumedDead bool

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
	// overdue and aborted say that the remote peer's counters of those names include it.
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
	slow slowThresholds

	// open counts the requests in any state.
	open   int
	lastID kadt.RequestID
	byID   flat.Map[request]
	// All of a class wait equally long from timedFrom, by which these are sorted.
	timely, overdue [classes]queue
	// retrying is sorted by when each goes again.
	retrying queue
	// puts lists the PUT_VALUE requests that are on their way, and laterPuts holds
	// those that must not overtake one of them.
	puts      []*request
	laterPuts queue

	dialLog  dialLog
	refusers refusers

	// remotes is by fingerprint, and salt is its secret.
	remotes     flat.Map[remotePeer]
	salt        uint64
	connections int

	requestPool pool[request]
	remotePool  pool[remotePeer]
}

// submit takes a machine's Send.
func (c *Core) submit(p *process, cmd *kadt.Command) {
	if cause, skip := c.skips(p, cmd); skip {
		c.post(p, kadt.Event{Kind: kadt.Failed, Cause: cause, Detail: "when it was last asked", Peer: cmd.Peer, Request: cmd.Request})
		return
	}
	r := c.requests.requestPool.take()
	*r = request{
		owner: p, slot: len(p.requests), remote: c.remote(cmd.Peer.Key()), priority: p.priority,
		peer: cmd.Peer, message: cmd.Request, batch: cmd.Batch, withoutBackoff: cmd.IgnoresBackoff(), upload: uploadSize(cmd),
	}
	p.requests = append(p.requests, r)
	c.requests.open++
	c.presumeDead(r)
	c.enqueue(r)
}

// send hands a request that the budget allows to the driver.
func (c *Core) send(r *request) {
	rs, rp := &c.requests, r.remote
	rs.lastID++
	r.attempt = attempt{id: rs.lastID, sentAt: c.now, timedFrom: c.now, dialed: rp.needsDial()}
	switch {
	case r.batch != nil:
		r.class = bulk
	case r.upload > 0:
		r.class = large
	case !rp.connected:
		r.class = cold
	}
	if r.dialed {
		c.beginDial()
	}
	rs.byID.Put(uint64(r.id), r)
	rs.timely[r.class].push(r)
	rs.uploads.begin(c.now, r)
	rs.inFlight[r.priority]++
	rp.sent++
	if r.putsValue() {
		rs.puts = append(rs.puts, r)
	}
	c.use(r)
	c.shareDial(rp)

	cmd := kadt.Command{Kind: kadt.Send, Op: r.owner.id, ID: r.id, Peer: r.peer, Request: r.message, Batch: r.batch}
	if r.owner.parent != nil {
		cmd.Task = r.owner.task
	}
	backoffMisleads := r.class != warm && c.overridesBackoff(rp)
	if r.withoutBackoff || backoffMisleads {
		cmd = cmd.WithoutBackoff()
	}
	c.address.update(r.owner, &cmd)
	c.stampTTL(&cmd)
	c.out = append(c.out, cmd)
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
	rs.requestPool.give(r)
}

// endAttempt frees what a request holds while the driver has it.
func (c *Core) endAttempt(r *request) {
	if r.id == 0 {
		return
	}
	rs, rp := &c.requests, r.remote
	rs.byID.Delete(uint64(r.id))
	rs.inFlight[r.priority]--
	rs.uploads.end(c.now, r)
	rp.sent--
	if r.putsValue() {
		c.endPut(r)
	}
	if r.overdue {
		rp.overdue--
	}
	if r.aborted {
		rp.aborted--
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
		stillDialing := !r.remote.connected && !r.overdue
		wastesBudget := r.overdue && c.budgetShort()
		usesBandwidth := r.class >= large
		if !r.aborted && (stillDialing || wastesBudget || usesBandwidth) {
			c.abort(r)
		}
	}
}

func (c *Core) abort(r *request) {
	r.leave()
	r.aborted = true
	r.remote.aborted++
	c.out = append(c.out, kadt.Command{Kind: kadt.Abort, ID: r.id})
}
