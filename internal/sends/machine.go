package sends

import (
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/flat"
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
)

// Params is the part of a node that sending needs.
type Params struct {
	Self   kadt.Key
	Config *kadt.Config
	// HostConnections is how many connections the host allows, or zero if it has no limit.
	HostConnections int
	// HighWater is the number above which the host closes some, or zero.
	HighWater int
	// HostInbound is how many connections the host lets others open, or zero.
	HostInbound int
	Book        *peers.Book
	Table       *routing.Table
	// Overhear is told of every outcome, whoever has sent the request, and of whether it says
	// anything of the peer's health. It must only queue what it has to do.
	Overhear func(ev kadt.Event, showsHealth bool)
}

// Machine holds all requests of a node, from the command that asks for one to its outcome.
type Machine struct {
	// now and out belong to the call under way.
	now kadt.Time
	out []kadt.Command

	// The queues are described in the package's comment.
	ready, uploading, dialing priorityQueues
	laterPuts                 queue
	// All of a class wait equally long from timedFrom, by which these are sorted.
	timely, overdue [classes]queue
	// retrying is sorted by when each goes again.
	retrying queue

	// open counts the requests in any state, and inFlight those that the driver has.
	open     int
	inFlight [priorities]int
	lastID   kadt.RequestID
	byID     flat.Map[request]
	// puts lists the PUT_VALUE requests that the driver has.
	puts []*request
	// lines is by the fingerprint of the peer.
	lines flat.Map[line]

	slow        slowThresholds
	uploads     uploadWindow
	dials       dialRate
	connections connections
	guests      guests
	holds       holds
	pause       pause

	requestPool flat.Pool[request]
	linePool    flat.Pool[line]

	self                 kadt.Key
	cfg                  *kadt.Config
	hostLimit, highWater int
	book                 *peers.Book
	table                *routing.Table
	overhear             func(kadt.Event, bool)
}

var _ kadt.Machine = (*Machine)(nil)

// New returns a machine without requests.
func New(p Params) Machine {
	return Machine{
		self: p.Self, cfg: p.Config, hostLimit: p.HostConnections, highWater: p.HighWater, book: p.Book, table: p.Table, overhear: p.Overhear,
		slow: newSlowThresholds(p.Config), guests: guests{limit: p.HostInbound},
	}
}

// Step implements [kadt.Machine]. The book must have seen an event about a connection first.
func (m *Machine) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	m.now, m.out = now, out
	switch ev.Kind {
	case kadt.Tick:
		m.expire()
		m.expireHolds()
	case kadt.Progressed:
		m.progressed(ev.ID)
	case kadt.Replied, kadt.Failed:
		m.outcome(&ev)
	case kadt.Connected, kadt.Disconnected:
		m.connectionChanged(&ev)
		m.followGuests(&ev)
	case kadt.Heard:
		m.followGuests(&ev)
	case kadt.Pause:
		m.stop()
	case kadt.Resume:
		m.pause = running
	default:
	}
	return m.out
}

// Deadline implements [kadt.Machine].
func (m *Machine) Deadline() (kadt.Time, bool) {
	if m.pause != running {
		return kadt.Never.Due()
	}
	return min(m.dialDue(), m.expiryDue(), m.holds.due()).Due()
}

// Submit takes a machine's Send. Its sender is posted one outcome, unless it is released first.
func (m *Machine) Submit(now kadt.Time, s *Sender, cmd *kadt.Command) {
	m.now = now
	r := m.requestPool.Take()
	*r = request{
		sender: s, slot: len(s.requests), line: m.lineTo(cmd.Peer.Key()), priority: s.priority(), submitted: m.book.Link.Moment(),
		peer: cmd.Peer, message: cmd.Request, batch: cmd.Batch, insists: s.Insists || cmd.IgnoresBackoff(), upload: uploadSize(cmd),
		dialBack: cmd.DialBack,
	}
	// Those who insist also ask strangers, which could fill the book by calling once each.
	r.telling = !s.Insists || m.seated(cmd.Peer.Key())
	if s.requests == nil && s.Task != nil {
		s.requests = make([]*request, 0, 2*m.cfg.BucketSize)
	}
	s.requests = append(s.requests, r)
	m.open++
	r.line.requests++
	m.admit(r)
}

// Flush sends all that the limits allow. It comes once the machines have submitted what they
// have, so that the caller's requests go before those of upkeep.
func (m *Machine) Flush(now kadt.Time, out []kadt.Command) []kadt.Command {
	m.now, m.out = now, out
	if m.pause != running {
		m.hangUp()
		return m.out
	}
	m.dispatch()
	m.shed(0, background) // the budget may have shrunk, or dials may have widened
	return m.out
}

// Release takes a sender that has ended. Its requests that are on their way still tell us who is
// alive and how long replies take, so they go on, unless that would cost more than it is worth.
func (m *Machine) Release(now kadt.Time, s *Sender, out []kadt.Command) []kadt.Command {
	m.now, m.out, s.Awaited = now, out, false
	m.releaseHolds(s)
	for len(s.requests) > 0 {
		last := len(s.requests) - 1
		r := s.requests[last]
		if r.id == 0 {
			m.free(r)
			continue
		}
		r.sender, s.requests[last], s.requests = nil, nil, s.requests[:last]
		stillDialing := !r.line.peer.Connected() && !r.overdue && r.line.probe != r
		wastesBudget := r.overdue && 2*m.byID.Len() > m.cfg.MaxInFlight
		usesBandwidth := r.class >= large
		if !r.aborted && (stillDialing || wastesBudget || usesBandwidth) {
			m.abort(r)
		}
	}
	return m.out
}

// Load is how much the machine has in hand.
type Load struct {
	// InFlight counts the requests that the driver has, and Queued the others.
	InFlight, Queued int
	// Connections counts those that the node has opened and its dials, and Budget is how many it
	// allows itself now. Both are zero if there is no limit.
	Connections, Budget int
}

// Load returns the machine's.
func (m *Machine) Load() Load {
	load := Load{InFlight: m.byID.Len(), Queued: m.open - m.byID.Len()}
	if m.limitsConnections() {
		room := m.connectionRoom()
		load.Connections, load.Budget = room.used, room.budget
	}
	return load
}

// Busy reports whether there is any request, other than a read that is held.
func (m *Machine) Busy() bool { return m.open > 0 }

// Asking reports whether a request to a peer is on its way.
func (m *Machine) Asking(key kadt.Key) bool {
	l := m.lineOf(key)
	return l != nil && l.sent > 0
}

// Pace is what recent replies say of the next ones.
type Pace struct {
	// Usual is the time within which most replies come that need a dial, and Slow that after
	// which one is overdue.
	Usual, Slow time.Duration
	// Spares is how many of a key's closest peers are likely to be overdue.
	Spares int
}

// Pace returns the present one.
func (m *Machine) Pace() Pace {
	return Pace{Usual: m.slow.usual(cold), Slow: m.slow.threshold(cold), Spares: m.slow.extraQueries()}
}
