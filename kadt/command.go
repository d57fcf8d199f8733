package kadt

// Command is something for the driver to do. Its kind says which fields are set.
type Command struct {
	Kind CommandKind
	// Yes is the one bit that some kinds carry. Each of them has a constructor that
	// sets it and a method that reads it, under the name of what it means there.
	Yes bool
	// DialBack marks a [Send] without a request that only asks whether Peer can be dialled at its
	// addresses. A connection that is there already does not count, and none is kept. A driver that
	// cannot tell replies.
	DialBack bool
	Op       OpID
	ID       RequestID
	Peer     *Peer
	Peers    []*Peer
	Request  *Message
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
	// driver owes exactly one [Replied] or [Failed] with the same ID. See
	// [Command.WithoutBackoff]. For an operation of the core's own, Op is zero and Task says which.
	Send CommandKind = iota
	// Abort gives up on send ID, whose outcome is still owed.
	Abort
	// Judge has a validator check Record and compare it with Best, which may be
	// nil. The driver owes one [Judged] for Op, which is zero for republishing.
	Judge
	// Found passes on a provider (Peer) or a better value (Record) for Op. See also [NewGone].
	Found
	// Return lets the caller of Op go with Result while the rest goes on.
	Return
	// Done ends Op with Result, exactly once.
	Done
	// Supply asks for the bootstrap peers. The driver owes one [Supplied].
	Supply
	// Added says that Peer has entered the table. See [NewAdded].
	Added
	// Removed says that Peer has left the table.
	Removed
	// Serve starts or stops answering requests. See [NewServe].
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
	// Collect deletes the records that have expired. Nothing is owed.
	Collect
	// SaveTable stores Peers, for a [Restored] after the next start. The driver owes
	// a [StoreFailed] if it fails.
	SaveTable
	// Sync puts all writes on disk. The driver owes a [StoreFailed] if it fails.
	Sync
	// List asks for the heads of all values that the node holds, in order. The driver
	// owes one [Listed] for Op, with the Job of Page.
	List
	// Fetch asks for the values with Page's Heads, up to its Limit and one at least. The
	// driver owes one [Fetched] for Op, with the Job of Page.
	Fetch
	// Settled comes between the Return and the Done of a write, when only peers that are known
	// to be dead, or take no connection, have yet to confirm. A caller who waits for all may go with Result.
	Settled
	// SaveServers stores Page, in place of any with the same From, for a [Recalled] after the
	// next start. Nothing is owed.
	SaveServers
	// HangUp is a [Disconnect] for every peer but Peers. Without Peers, the driver may [Shed] everybody too.
	HangUp
	// Shed gives up the connection that Peer has opened, because the host is running out of room. The
	// driver closes it unless somebody else has a use for it. Nothing is owed.
	Shed
	// LoadWithdrawal asks for the keys of the stored withdrawal with the Job of Page, but for those that the
	// node provides again. The driver owes one [WithdrawalLoaded].
	LoadWithdrawal
	// EndWithdrawal deletes the stored withdrawal with the Job of Page. Nothing is owed.
	EndWithdrawal
	// SaveLedger stores the Ledger of Page, in place of any with the same From, for a [LedgerRestored] after
	// the next start. Nothing is owed.
	SaveLedger
	// AskSelf has the node's own store answer Request, which has a Watch, as a server would. The driver
	// owes one [SelfAnswered] for Op, unless that ends first.
	AskSelf
)

// String returns the constant's name.
func (k CommandKind) String() string {
	return name(k, "Send", "Abort", "Judge", "Found", "Return", "Done", "Supply", "Added", "Removed", "Serve", "Run",
		"Load", "Save", "Disconnect", "Collect", "SaveTable", "Sync", "List", "Fetch", "Settled", "SaveServers", "HangUp", "Shed",
		"LoadWithdrawal", "EndWithdrawal", "SaveLedger", "AskSelf")
}
