package coord

import (
	"errors"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// The errors that calls wrap, for [errors.Is]. Something that does not exist is
// go-libp2p's routing.ErrNotFound, and a call whose context ends returns the
// context's error.
var (
	// ErrClosed says that the node has been closed.
	ErrClosed = errors.New("the DHT node is closed")
	// ErrNoPeers says that the node could not join, or that nobody answered.
	ErrNoPeers = kadt.ErrNoPeers
	// ErrNotStored says that no majority of a key's closest peers took a write.
	ErrNotStored = kadt.ErrNotStored
	// ErrTimeout says that Config.OperationTimeout has passed.
	ErrTimeout = kadt.ErrTimeout
	// ErrBusy says that Config.MaxOperations are under way.
	ErrBusy = kadt.ErrBusy
	// ErrInvalid says that the swarm does not take a key or a value.
	ErrInvalid = record.ErrInvalid
	// ErrLimited says that a limit of our own host kept a closer peer from being asked.
	ErrLimited = kadt.ErrLimited
	// ErrPaused says that the node is paused.
	ErrPaused = kadt.ErrPaused
	// ErrStale says that this node or the closest servers hold a better value under the key.
	ErrStale = record.ErrStale
	// ErrCannotWithdraw says that most of a key's closest servers run a program that cannot take a record back.
	ErrCannotWithdraw = kadt.ErrCannotWithdraw
)
