package core

import (
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// batchTimeouts is how many request timeouts a batch gets.
const batchTimeouts = 3

// request is one send, from the command that asked for it to its outcome. It
// moves through the queues in this order, skipping those that it need not wait
// in: its link's parked, ready, dialing, timely, overdue.
type request struct {
	// owner is nil once the operation has ended. slot indexes owner.requests.
	owner *process
	slot  int
	link  *link

	peer    *kadt.Peer
	message *kadt.Message
	batch   []*kadt.Message
	insist  bool

	priority priority
	// id and sentAt are set when it goes to the driver.
	id     kadt.RequestID
	sentAt kadt.Time
	class  class
	// late says that the owner was told; overdue, that link.overdue counts it.
	late, overdue bool
	timedOut      bool

	queue          *queue
	previous, next *request
}

// class groups the requests that should take about equally long.
type class uint8

const (
	warm class = iota // on an open connection
	cold              // after a dial
	bulk              // a batch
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
	// All of a class wait equally long, so order of sending is order of deadline.
	timely, overdue [classes]queue

	// links is by fingerprint, and salt is its secret.
	links       map[uint64]*link
	salt        uint64
	connections int

	spareRequests pool[request]
	spareLinks    pool[link]
}

// submit takes a machine's Send.
func (c *Core) submit(p *process, cmd *kadt.Command) {
	r := c.requests.spareRequests.take()
	*r = request{
		owner: p, slot: len(p.requests), link: c.link(cmd.Peer.Key()), priority: p.priority,
		peer: cmd.Peer, message: cmd.Request, batch: cmd.Batch, insist: cmd.Yes,
	}
	p.requests = append(p.requests, r)
	c.requests.open++
	c.enqueue(r)
}

// send hands a request that the budget allows to the driver.
func (c *Core) send(r *request) {
	rs := &c.requests
	rs.lastID++
	r.id, r.sentAt = rs.lastID, c.now
	if r.batch != nil {
		r.class = bulk
	} else if !r.link.connected {
		r.class = cold
	}
	if rs.byID == nil {
		rs.byID = map[kadt.RequestID]*request{}
	}
	rs.byID[r.id] = r
	rs.timely[r.class].push(r)
	r.link.sent++

	// The table's peers are the core's to give up on, not the host's.
	insist := r.insist || r.class != warm && c.seated(r.link.key)
	c.out = append(c.out, kadt.Command{
		Kind: kadt.Send, Op: r.owner.id, ID: r.id, Peer: r.peer, Request: r.message, Batch: r.batch,
		Yes: insist,
	})
}

// outcome tells the table's machines and the owner what became of a request.
func (c *Core) outcome(from *kadt.Event) {
	r := c.requests.byID[from.ID]
	if r == nil {
		return
	}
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
	if ev.Kind == kadt.Replied && r.class != bulk && r.message != nil {
		took := c.now.Sub(r.sentAt)
		c.requests.patience.sample(r.class, took)
		if r.link.roundTrip = took; r.class == cold {
			r.link.roundTrip /= 2
		}
	}
	if r.owner != nil && r.owner.task != nil && !r.overdue && r.class != bulk {
		c.requests.patience.count(false)
	}

	owner, l, judged := r.owner, r.link, r.class != bulk && r.message != nil
	// The answer to a FIND_NODE is all that admission needs. So is a failure.
	if l.unseen && ev.Kind == kadt.Replied && (!judged || r.message.Type != kadt.FindNode) {
		c.introduce(l)
	}
	l.unseen = false
	c.release(r)

	if judged {
		c.feed(&c.upkeep[admission], &ev)
		c.feed(&c.upkeep[probe], &ev)
	}
	if owner != nil && owner != &c.upkeep[admission] && owner != &c.upkeep[probe] {
		c.feed(owner, &ev)
	}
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
	if r.id != 0 {
		delete(rs.byID, r.id)
		rs.inFlight[r.priority]--
		r.link.sent--
	}
	if r.overdue {
		r.link.overdue--
	}
	rs.open--
	c.dequeue(r)
	rs.spareRequests.give(r)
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
		if r.queue != nil && (!r.link.connected && !r.overdue || r.overdue && c.budgetShort() || r.class == bulk) {
			c.abort(r)
		}
	}
}

func (c *Core) abort(r *request) {
	r.leave()
	c.out = append(c.out, kadt.Command{Kind: kadt.Abort, ID: r.id})
}

func (c *Core) timeout(class class) time.Duration {
	if class == bulk {
		return batchTimeouts * c.params.Config.RequestTimeout
	}
	return c.params.Config.RequestTimeout
}

// expireRequests reports the requests that are overdue, and aborts those that
// have timed out.
func (c *Core) expireRequests() {
	rs := &c.requests
	for class := range classes {
		patience := rs.patience.limit(class)
		for r := rs.timely[class].head; r != nil && c.now.Sub(r.sentAt) >= patience; r = rs.timely[class].head {
			rs.overdue[class].push(r)
			r.overdue = true
			r.link.overdue++
			if r.owner != nil && r.owner.task != nil && class != bulk {
				rs.patience.count(true)
			}
			c.reportOverdue(r)
			c.reportStalled(r.link)
		}
		for r := rs.overdue[class].head; r != nil && c.now.Sub(r.sentAt) >= c.timeout(class); r = rs.overdue[class].head {
			r.timedOut = true
			c.abort(r)
		}
	}
}

func (c *Core) reportOverdue(r *request) {
	if !r.late && r.owner != nil {
		c.post(r.owner, kadt.Event{Kind: kadt.Overdue, Peer: r.peer, Request: r.message})
	}
	r.late = true
}

func (c *Core) requestsDue() kadt.Time {
	rs, due := &c.requests, c.dialDue()
	for class := range classes {
		if r := rs.timely[class].head; r != nil {
			due = min(due, r.sentAt.Add(rs.patience.limit(class)))
		}
		if r := rs.overdue[class].head; r != nil {
			due = min(due, r.sentAt.Add(c.timeout(class)))
		}
	}
	return due
}
