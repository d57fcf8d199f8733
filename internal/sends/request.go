package sends

import (
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// request is one send, from the command that asked for it to its outcome.
type request struct {
	// sender is nil once the operation has ended. slot indexes sender.requests.
	sender *Sender
	slot   int
	line   *line

	peer    *kadt.Peer
	message *kadt.Message
	batch   []*kadt.Message
	// upload is its size in bytes if that is large enough to be paced, or else zero.
	upload int

	priority  priority
	submitted peers.Moment
	attempt
	refusals hostRefusals
	// deferred says that its dial has once given way to another.
	deferred bool
	// told is what the sender was last told of its delay.
	told delay
	// insists says that it is to go out whatever is known of its peer. telling says that its
	// silence would be held against that.
	insists, telling bool
	// dialBack says that it only tries its peer's addresses.
	dialBack bool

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
	// moments are when it went out and became overdue, for the book.
	sent, silent peers.Moment
	// dialed says that it began a dial, rather than sharing one.
	dialed bool
	// paced says that its bytes count against the upload window.
	paced bool
	// overdue and aborted say that the peer's counters of those names include it.
	overdue, aborted bool
	// timedOut and cutShort say why it was aborted, if it was for its time or for its connection.
	timedOut, cutShort bool
	// sentBefore is the next in the list of line.lastSent.
	sentBefore *request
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

// send hands a request that the budget allows to the driver.
func (m *Machine) send(r *request) {
	l := r.line
	if l.probe == r {
		m.beginProbe(r)
	}
	m.lastID++
	r.attempt = attempt{id: m.lastID, sentAt: m.now, timedFrom: m.now, sent: m.book.Link.Moment(), dialed: l.needsDial()}
	switch {
	case r.batch != nil:
		r.class = bulk
	case r.upload > 0:
		r.class = large
	case !l.peer.Connected():
		r.class = cold
	}
	if r.dialed || r.dialBack {
		m.dials.count(m.now)
	}
	if r.dialed {
		m.shed(1, r.priority)
	}
	m.byID.Put(uint64(r.id), r)
	m.timely[r.class].push(r)
	m.uploads.begin(m.now, r)
	m.inFlight[r.priority]++
	l.sent++
	r.sentBefore, l.lastSent = l.lastSent, r
	if r.putsValue() {
		m.puts = append(m.puts, r)
	}
	m.use(r)
	m.shareDial(l)

	cmd := kadt.Command{Kind: kadt.Send, ID: r.id, Peer: r.peer, Request: r.message, Batch: r.batch, DialBack: r.dialBack}
	if r.batch != nil {
		cmd.Request = r.batch[0] // the one that was first may have been withdrawn
	}
	if !l.peer.Connected() || r.insists {
		// The host's own back-off cannot tell our outages from deaths, and the book paces the dead.
		cmd = cmd.WithoutBackoff()
	}
	m.out = append(m.out, cmd)
	r.sender.Owner.Complete(&m.out[len(m.out)-1])
}

// free lets go of all that a request holds.
func (m *Machine) free(r *request) {
	if s := r.sender; s != nil {
		last := len(s.requests) - 1
		s.requests[r.slot], s.requests[last].slot = s.requests[last], r.slot
		s.requests[last], s.requests = nil, s.requests[:last]
	}
	m.endAttempt(r)
	m.open--
	l := r.line
	m.dequeue(r)
	if l.probe == r {
		l.probe = nil
		m.readmit(l)
	}
	l.requests--
	m.prune(l)
	m.requestPool.Give(r)
}

// endAttempt frees what a request holds while the driver has it.
func (m *Machine) endAttempt(r *request) {
	if r.id == 0 {
		return
	}
	l := r.line
	m.byID.Delete(uint64(r.id))
	m.inFlight[r.priority]--
	m.uploads.end(m.now, r)
	l.sent--
	link := &l.lastSent
	for *link != r {
		link = &(*link).sentBefore
	}
	*link = r.sentBefore
	if r.putsValue() {
		m.endPut(r)
	}
	if r.overdue {
		l.overdue--
	}
	if r.aborted {
		l.aborted--
	}
	r.attempt = attempt{}
}

func (m *Machine) abort(r *request) {
	r.leave()
	r.aborted = true
	r.line.aborted++
	m.out = append(m.out, kadt.Command{Kind: kadt.Abort, ID: r.id})
}
