package kadt

import (
	"errors"
	"time"
)

// TaskKind names an operation.
type TaskKind uint8

// The operations.
const (
	// TaskClosest finds the closest servers, Count of them if that is set.
	TaskClosest TaskKind = iota
	// TaskFindPeer connects to the peer whose ID is the target.
	TaskFindPeer
	// TaskGetValue reads a value, with a quorum of Count, or from all who can
	// answer if that is zero. Value is our own copy, if any.
	TaskGetValue
	// TaskFindProviders finds Count providers, or all if that is zero. Peers
	// are those in our own store.
	TaskFindProviders
	// TaskPutValue stores Value.
	TaskPutValue
	// TaskProvide announces Peers, which holds ourselves, as a provider.
	TaskProvide
	// TaskJoin ends as soon as the node has joined.
	TaskJoin
	// TaskPublish writes Items, which are sorted and lie close together, after
	// one survey of their region. The target is the first, and Peers holds
	// ourselves.
	TaskPublish
	// TaskHandOver gives the values that the node holds to the servers that will be closest
	// to them without it.
	TaskHandOver
	// TaskSurvey asks and lists all servers whose keys share their first Count bits with the
	// target's.
	TaskSurvey
	// TaskProvideMany announces Peers, which holds ourselves, as a provider of Items, which are sorted.
	TaskProvideMany
	// TaskWithdraw takes our provider records for Items, which are sorted, off their servers, or only off
	// those of Via. Job names the stored withdrawal.
	TaskWithdraw
	// TaskWithdrawRegion is the part of a [TaskWithdraw] for Items that lie close together. The target is the first.
	TaskWithdrawRegion
	// TaskWatchValue passes on the value under the target, and then each better one, until it is canceled.
	TaskWatchValue
	// TaskWatchProviders passes on the providers of the target, and then each change, until it is canceled.
	TaskWatchProviders
)

// String returns a short name, such as "find-peer".
func (k TaskKind) String() string {
	return name(k, "closest", "find-peer", "get-value", "find-providers", "put-value", "provide", "join", "publish", "hand-over", "survey", "provide-many",
		"withdraw", "withdraw-region", "watch-value", "watch-providers")
}

// Task describes an operation. Its kind says which fields count.
type Task struct {
	Kind   TaskKind
	Target Target
	Count  int
	Value  []byte
	// Written is when the life of a read's Value began, or zero if that is not known.
	Written Time
	// Stamp is that of Value. See [Record]. For a write, Replaces is that of our own earlier copy.
	Stamp, Replaces uint64
	// Extra is that of Value. See [Record].
	Extra string
	Peers []*Peer
	Items []Item
	// Via, if set, is where the lookup starts in place of the table.
	Via []*Peer
	// Timeout, if set, replaces Config.OperationTimeout.
	Timeout time.Duration
	// ReadOnly keeps a read from repairing stale holders.
	ReadOnly bool
	// Follow has a [TaskPublish] write only to the servers that lack an item, by its Marks. It has
	// a [TaskClosest] return all whom a reader would ask, who are more than k around a surrounded key.
	Follow bool
	// Lifetime, if set, is how long the record of a [TaskPutValue] or a [TaskProvide] is to last.
	Lifetime time.Duration
	// Job is that of the page in which the store has a withdrawal.
	Job int
	// Tag lets the machine that has asked for the task with [Run] know its result.
	Tag Tag
}

// Result is what an operation came to. With an error it has what was learnt
// until then.
type Result struct {
	// Peers are the closest servers, the peer that was sought, or the holders
	// of a write, closest first. Those of a [TaskPublish] or a [TaskSurvey] are the
	// servers of its region.
	Peers []*Peer
	// Value is what a read found, or the newer value that made a write [ErrStale].
	Value []byte
	// Written is when the life of Value began, or zero if no server has said.
	Written Time
	Err     error
	// Surrounded says that more servers crowd the key than the size of the
	// swarm explains, so that the whole region around it was used.
	Surrounded bool
	// Hops is the length of the chain of referrals to the closest server.
	Hops int
	// Lacking counts the closest servers that have not confirmed a write, or that a read has
	// had to repair, or that the survey of a [TaskPublish] has gone on without.
	// (A [TaskSurvey] sets it to 1 with Truncated, for programs from before that.)
	Lacking int
	// Holders says how many peers took each of the first items of a
	// [TaskPublish]. Items beyond it lay outside what the survey could list. For a
	// read that has run to its end, it has one count: the servers that have the value.
	Holders []int
	// Items are those first items as they now stand. If any is pending although the task has
	// run to its end, Shortfall says why.
	Items     []Item
	Shortfall error
	// Truncated says that the region of a [TaskSurvey] had too many servers to list.
	Truncated bool
	// Stamp is that of Value or, for a write that has none, the one that it has ended with. See [Record].
	Stamp uint64
	// Extra is that of Value. See [Record].
	Extra string
	// Owed are the holders that a withdrawal has not reached.
	Owed []*Peer
}

// The errors that a [Result] wraps.
var (
	ErrNoPeers   = errors.New("no DHT server could be reached")
	ErrNotFound  = errors.New("not found")
	ErrNotStored = errors.New("no majority of the closest peers took the write")
	ErrTimeout   = errors.New("the operation timed out")
	ErrCanceled  = errors.New("the operation was canceled")
	ErrBusy      = errors.New("too many operations at once")
	ErrLimited   = errors.New("a limit of our own host kept a closer peer from being asked")
	ErrStale     = errors.New("a newer version is stored")
	ErrPaused    = errors.New("the DHT node is paused")
	// ErrCannotWithdraw is about servers of other implementations, and of earlier releases.
	ErrCannotWithdraw = errors.New("most of the closest servers cannot withdraw a record, and keep it until it expires")
)
