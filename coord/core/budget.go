package core

import "github.com/kadenza-dht/kadenza/kadt"

type priority uint8

const (
	foreground priority = iota // the caller's operations
	background                 // upkeep
	priorities
)

// foregroundRun is how many turns in a row the caller gets while upkeep waits.
const foregroundRun = 4

// budget decides which request goes out next. It limits the requests to one peer,
// the requests in all, the bytes that are being uploaded, and the dials.
type budget struct {
	// ready holds the requests that have a slot at their peer. Those of them that
	// find the upload window full move to uploading, and those that may not dial
	// yet to dialing.
	ready, uploading, dialing priorityQueues
	inFlight                  [priorities]int
	uploads                   uploadWindow
	dials                     dialRate
}

// enqueue claims a slot at the request's peer, or waits for one.
func (c *Core) enqueue(r *request) {
	rp := r.remote
	rp.parked.queues[r.priority].push(r)
	c.fillSlots(rp)
	if r.parked() && rp.overdue == rp.claimed {
		c.reportOverdue(r, false)
	}
}

func (r *request) parked() bool { return r.queue == &r.remote.parked.queues[r.priority] }

func (c *Core) fillSlots(rp *remotePeer) {
	for limit := c.params.Config.MaxInFlightPerPeer; rp.claimed < limit; rp.claimed++ {
		r := rp.parked.next(rp.upkeep < (limit+1)/2)
		if r == nil {
			return
		}
		c.requests.ready.queues[r.priority].push(r)
		if r.priority == background {
			rp.upkeep++
		}
	}
}

// dequeue takes a request out of the budget, and passes its slot on.
func (c *Core) dequeue(r *request) {
	rp, parked := r.remote, r.parked()
	r.leave()
	if parked {
		return
	}
	rp.claimed--
	if r.priority == background {
		rp.upkeep--
	}
	c.fillSlots(rp)
	c.prune(rp)
}

// reportStalled tells those who wait for a peer that all its slots are overdue,
// so that they need not each find that out in turn.
func (c *Core) reportStalled(rp *remotePeer) {
	for i := 0; i < len(rp.parked.queues) && rp.overdue == rp.claimed; i++ {
		for r := rp.parked.queues[i].head; r != nil; r = r.next {
			c.reportOverdue(r, false)
		}
	}
}

// dispatch sends all that the limits allow.
func (c *Core) dispatch() {
	defer c.trimConnections()
	b := &c.requests.budget
	for b.inFlight[foreground]+b.inFlight[background] < c.params.Config.MaxInFlight {
		r := c.nextRequest()
		switch {
		case r == nil:
			return
		case r.superseded():
			c.withdraw(r, kadt.Aborted, "this node has written a later value")
		case c.overtakes(r):
			c.requests.laterPuts.push(r)
		case r.upload > 0 && !b.uploads.open(c.now):
			b.uploading.queues[r.priority].insert(r, r.seniority())
		case r.remote.needsDial() && !c.mayDial(r.priority):
			c.awaitDial(r)
		default:
			c.send(r)
		}
	}
}

// nextRequest returns a request that is not known to be held back, or nil. Those
// that have waited for a limit go before those that have not met it yet.
func (c *Core) nextRequest() *request {
	b, backgroundAllowed := &c.requests.budget, c.backgroundAllowed()
	if !b.uploading.empty() && b.uploads.open(c.now) {
		if r := b.uploading.next(backgroundAllowed); r != nil {
			return r
		}
	}
	if !b.dialing.empty() && c.mayDial(foreground) {
		if r := b.dialing.next(backgroundAllowed && c.mayDial(background)); r != nil {
			return r
		}
	}
	return b.ready.next(backgroundAllowed)
}

// seniority orders the requests that wait for a scarce limit by the age of their
// operations. Taking turns instead would make all of a burst time out together.
func (r *request) seniority() int64 { return int64(r.owner.order) }

func (c *Core) backgroundAllowed() bool {
	return c.requests.inFlight[background] < (c.params.Config.MaxInFlight+1)/2
}

// budgetShort reports whether half of the requests in flight are used up.
func (c *Core) budgetShort() bool {
	b := &c.requests.budget
	return 2*(b.inFlight[foreground]+b.inFlight[background]) > c.params.Config.MaxInFlight
}
