package kadt

// Machine is the shape of every state machine in Kadenza.
type Machine interface {
	// Step takes one event and appends to out every command that is possible
	// now. Every event is legal in every state.
	Step(now Time, ev Event, out []Command) []Command
	// Deadline says when the machine next wants a [Tick], if at all.
	Deadline() (Time, bool)
}

// OpID names an operation. The driver numbers its own from 1 upwards. Zero
// stands for the node's own upkeep.
type OpID uint64

// RequestID pairs a [Send] with its outcome.
type RequestID uint64

// Event is something that happened. Its kind says which fields are set. It is
// one struct rather than an interface so that passing it allocates nothing.
type Event struct {
	Kind    EventKind
	Cause   Cause
	Verdict Verdict
	// Yes is the one bit that some kinds carry.
	Yes bool
	// Late marks the outcome of a request that was reported [Overdue].
	Late bool
	// Inbound marks a peer that connected to us.
	Inbound bool
	Op      OpID
	ID      RequestID
	Peer    *Peer
	Peers   []*Peer
	// Request is the message that an outcome is about. The core fills it in,
	// with Peer and Late, for the machine that sent it.
	Request *Message
	Reply   *Message
	Task    *Task
	Result  *Result
	Page    *Page
	// Detail explains a Cause in one printable line.
	Detail string
}

// Failure describes the Cause and Detail of a [Failed] event.
func (ev Event) Failure() string {
	if ev.Detail == "" {
		return ev.Cause.String()
	}
	return ev.Cause.String() + " (" + ev.Detail + ")"
}

// EventKind says what happened.
type EventKind uint8

// The events that a driver delivers.
const (
	// Tick says that a deadline may have passed. No other event fires one.
	Tick EventKind = iota
	// Start begins Task as operation Op.
	Start
	// Cancel says that the caller has given up on Op.
	Cancel
	// Replied is the good outcome of send ID. Reply is nil where none is due.
	// Peer, if set, has the address at which the peer really answered.
	Replied
	// Failed is the bad outcome of send ID, with its Cause and Detail.
	Failed
	// Judged answers [Judge] for Op with a Verdict.
	Judged
	// Connected says that there is a connection to Peer, and whether one of the
	// core's sends opened it (Yes).
	Connected
	// Disconnected says that the last connection to Peer is gone.
	Disconnected
	// Identified gives the addresses that Peer states for itself, and says
	// whether it offers the protocol (Yes) and who dialled (Inbound).
	Identified
	// Heard says that Peer sent us a request. It may be dropped.
	Heard
	// Supplied answers [Supply] with the bootstrap Peers, and any trouble in Detail.
	Supplied
	// Restored fills the table with Peers. Unless they are known to be alive
	// (Yes), nobody is referred to them before they have answered.
	Restored
	// Rejoin asks for a bootstrap and a refresh now.
	Rejoin
	// Reachability says whether the host is publicly reachable (Yes).
	Reachability
	// Kept says that there are pending items: those of Page, or if it has none,
	// any number anywhere. Its Cursor, if set, resumes the cycle after a restart.
	Kept
	// Loaded answers [Load] with Page filled in, and ourselves as Peer. Without
	// Yes the store could not be read.
	Loaded
	// Moved gives ourselves as Peer, at the host's present addresses. Yes says
	// that the host listens, so that an address may yet come if there is none.
	Moved
	// Progressed says that part of a large request or reply of send ID has got through.
	Progressed
)

// The events that the core makes for its machines. It ignores them as input.
const (
	// Overdue says that Request to Peer is slow. Its outcome is still to come.
	// The Cause is [Limited] if our own host or link holds the request up. When
	// that changes the event comes again, marked Late.
	Overdue EventKind = iota + 32
	// Finished gives the Result of the Task that a machine asked for with [Run].
	// Without Yes it is the early return, and another is to come.
	Finished
)

// String returns the constant's name.
func (k EventKind) String() string {
	if k >= Overdue {
		return name(k-Overdue, "Overdue", "Finished")
	}
	return name(k, "Tick", "Start", "Cancel", "Replied", "Failed", "Judged", "Connected", "Disconnected",
		"Identified", "Heard", "Supplied", "Restored", "Rejoin", "Reachability", "Kept", "Loaded", "Moved",
		"Progressed")
}

// Cause says why a request failed.
type Cause uint8

// The causes. The last two are our own doing, and never held against a peer.
const (
	Unreachable Cause = iota // no connection, or it broke
	TimedOut                 // no outcome within the request timeout
	Refused                  // the peer reset the stream
	Malformed                // the reply made no sense
	NotServer                // the peer does not offer the protocol
	Barred                   // the application's vetting said no
	Aborted                  // we no longer wanted it
	Limited                  // a limit of our own host stopped it
)

// IsLocal reports whether the failure is our own doing, and says nothing of the peer.
func (c Cause) IsLocal() bool { return c == Aborted || c == Limited }

// String describes the cause in a few words.
func (c Cause) String() string {
	return name(c, "unreachable", "timed out", "refused", "malformed reply", "not a server",
		"barred by vetting", "aborted", "local resource limit")
}

// Verdict is a validator's opinion of a value.
type Verdict uint8

// The verdicts.
const (
	Invalid Verdict = iota
	Worse           // valid, and no better than the best so far
	Better
	// Tied is a valid value that the validator ranks neither above nor below the
	// best. A driver that says Worse instead lets the first to arrive win.
	Tied
)

// Command is something for the driver to do. Its kind says which fields are set.
type Command struct {
	Kind CommandKind
	// Yes is the one bit that some kinds carry.
	Yes     bool
	Op      OpID
	ID      RequestID
	Peer    *Peer
	Request *Message
	// Batch, if set, is sent on one stream in place of Request, which is then
	// its first message. The whole batch has one outcome.
	Batch  []*Message
	Record *Record
	Best   *Record
	Task   *Task
	Result *Result
	Page   *Page
}

// CommandKind says what to do.
type CommandKind uint8

// The commands.
const (
	// Send delivers Request to Peer for Op, or only connects if it is nil. The
	// driver owes exactly one [Replied] or [Failed] with the same ID. Yes asks
	// it to dial even if a recent dial failed.
	Send CommandKind = iota
	// Abort gives up on send ID, whose outcome is still owed.
	Abort
	// Judge has a validator check Record and compare it with Best, which may be
	// nil. The driver owes one [Judged] for Op, which is zero for republishing.
	Judge
	// Found passes on a provider (Peer) or a better value (Record) for Op.
	Found
	// Return lets the caller of Op go with Result while the rest goes on.
	Return
	// Done ends Op with Result, exactly once.
	Done
	// Supply asks for the bootstrap peers. The driver owes one [Supplied].
	Supply
	// Added says that Peer has entered the table.
	Added
	// Removed says that Peer has left the table.
	Removed
	// Serve starts (Yes) or stops answering requests.
	Serve
	// Run asks the core to carry out Task. It never reaches the driver.
	Run
	// Load asks for the items that Page describes. The driver owes one [Loaded],
	// which must reflect every earlier Save.
	Load
	// Save records how Page's items were published, and its Cursor if set.
	Save
	// Disconnect gives up the connection that a send opened to Peer. The driver
	// closes it unless somebody else has a use for it. Nothing is owed.
	Disconnect
)

// String returns the constant's name.
func (k CommandKind) String() string {
	return name(k, "Send", "Abort", "Judge", "Found", "Return", "Done", "Supply", "Added", "Removed", "Serve", "Run",
		"Load", "Save", "Disconnect")
}
