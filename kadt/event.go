package kadt

// Event is something that happened. Its kind says which fields are set. It is
// one struct rather than an interface so that passing it allocates nothing.
type Event struct {
	Kind    EventKind
	Cause   Cause
	Verdict Verdict
	// Yes is the one bit that some kinds carry. Each of them has a constructor that
	// sets it and a method that reads it, under the name of what it means there.
	Yes bool
	// Late marks the outcome of a request that was reported [Overdue].
	Late bool
	// Inbound marks a peer that connected to us.
	Inbound bool
	// Mode is that of a [SetMode].
	Mode  Mode
	Op    OpID
	ID    RequestID
	Peer  *Peer
	Peers []*Peer
	// Request is the message that an outcome is about. The core fills it in,
	// with Peer and Late, for the machine that sent it, which knows it by its Tag.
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

// Tag is that of the request or the task which the event is about, or zero.
func (ev Event) Tag() Tag {
	switch {
	case ev.Request != nil:
		return ev.Request.Tag
	case ev.Task != nil:
		return ev.Task.Tag
	default:
		return Tag{}
	}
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
	// Connected says that there is a connection to Peer. See [NewConnected].
	Connected
	// Disconnected says that the last connection to Peer is gone.
	Disconnected
	// Identified gives what Peer states about itself. See [NewIdentified].
	Identified
	// Heard says that Peer sent us a request. It may be dropped.
	Heard
	// Supplied answers [Supply] with the bootstrap Peers, and any trouble in Detail.
	Supplied
	// Restored fills the table with Peers. See [NewRestored].
	Restored
	// Rejoin asks for a bootstrap and a refresh now.
	Rejoin
	// Reachability says whether the host is publicly reachable. See [NewReachability].
	Reachability
	// Kept says that there are pending items: those of Page, or if it has none,
	// any number anywhere. Its Cursor, if set, resumes the cycle after a restart.
	Kept
	// Loaded answers [Load] with Page filled in. See [NewLoaded].
	Loaded
	// Moved gives the host's present addresses. See [NewMoved].
	Moved
	// Progressed says that part of a large request or reply of send ID has got through.
	Progressed
	// StoreOpened says that the driver has a store, for which the core is to schedule
	// [Collect], [SaveTable] and [Sync]. See [NewStoreOpened].
	StoreOpened
	// Unsynced says that the store has begun to hold writes that a crash may lose.
	Unsynced
	// StoreFailed says that a [Save], a [SaveTable] or a [Sync] has failed.
	StoreFailed
	// Listed answers [List] with the Heads of a Page.
	Listed
	// Fetched answers [Fetch] with a Page. Its Heads are the first of those that were asked
	// for, and none if the store could not be read. Its Items are the values among them that
	// are alive, each Published when its life began.
	Fetched
	// Recalled gives a Page that a [SaveServers] has stored before the node was restarted.
	Recalled
	// Pause ends all operations but the watches with [ErrPaused]. The node then sends nothing, and serves nobody.
	Pause
	// Resume undoes a [Pause].
	Resume
	// SetMode gives the node another Mode.
	SetMode
	// Withdrawn says that the store has a withdrawal to carry out, with the Job of Page. Its Items are
	// the keys, unless it dates from before a restart.
	Withdrawn
	// WithdrawalLoaded answers [LoadWithdrawal] with Page filled in. If the store could not be read, Detail says why.
	WithdrawalLoaded
	// LedgerRestored gives the Ledger of a Page, as [SaveLedger] has stored it before the node was restarted.
	LedgerRestored
	// SelfAnswered answers [AskSelf] for Op with Reply, which is nil if the store could not be read.
	SelfAnswered
)

// The events that the core makes for its machines. It ignores them as input.
const (
	// Overdue says that Request to Peer is slow. Its outcome is still to come.
	// The Cause is [Limited] if our own host or link holds the request up. When
	// that changes the event comes again, marked Late. See [NewOverdue].
	Overdue EventKind = iota + 32
	// Finished gives the Result of the Task that a machine asked for with [Run].
	// See [NewFinished].
	Finished
	// Refreshed says that a round of refreshing the table has ended.
	Refreshed
	// Churned says that a server has entered or left the table, or may have restarted.
	Churned
	// Skipped says that the node has no use for its next round of upkeep. See [NewSkipped].
	Skipped
)

// String returns the constant's name.
func (k EventKind) String() string {
	if k >= Overdue {
		return name(k-Overdue, "Overdue", "Finished", "Refreshed", "Churned", "Skipped")
	}
	return name(k, "Tick", "Start", "Cancel", "Replied", "Failed", "Judged", "Connected", "Disconnected",
		"Identified", "Heard", "Supplied", "Restored", "Rejoin", "Reachability", "Kept", "Loaded", "Moved",
		"Progressed", "StoreOpened", "Unsynced", "StoreFailed", "Listed", "Fetched", "Recalled", "Pause", "Resume", "SetMode",
		"Withdrawn", "WithdrawalLoaded", "LedgerRestored", "SelfAnswered")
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
