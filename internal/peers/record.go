package peers

import (
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Record is what a node knows of one peer at first hand. Only the [Book] changes it.
type Record struct {
	key kadt.Key
	// identity is the peer's own word on its addresses, which outranks hearsay. It is nil until
	// the peer has been identified, and again once it has disconnected.
	identity *kadt.Peer
	// roundTrip is about how long the last reply took, less its dial, or zero.
	roundTrip time.Duration
	// answered is when the latest request went out that it has replied to.
	answered Moment
	// trouble is nil unless the record is in Book.troubled.
	trouble *trouble
	// held says that a request or a connection's budget points to the record.
	held, connected bool
	// server and inbound came with the identity.
	server, inbound bool
	// unintroduced says that the table has not been shown the identity yet.
	unintroduced bool
}

// Key returns the peer's.
func (r *Record) Key() kadt.Key { return r.key }

// Connected reports whether the host has a connection to the peer.
func (r *Record) Connected() bool { return r.connected }

// Identity returns the peer at the addresses that it states, or nil.
func (r *Record) Identity() *kadt.Peer { return r.identity }

// RoundTrip returns that of the peer's last reply, or zero.
func (r *Record) RoundTrip() time.Duration { return r.roundTrip }

// inUse is 1 for a peer that is connected or held, and otherwise 0.
func (r *Record) inUse() int {
	if r.connected || r.held {
		return 1
	}
	return 0
}

// stranger is 1 for a peer that is connected and has not been identified, and otherwise 0.
func (r *Record) stranger() int {
	if r.connected && r.identity == nil {
		return 1
	}
	return 0
}
