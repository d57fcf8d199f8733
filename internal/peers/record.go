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
	// trouble is nil unless the record is in Book.troubled.
	trouble *trouble
	// answered is when the latest request went out that it has replied to.
	answered Moment
	// micros is about how long the last reply took, less its dial, or zero. With so small a
	// type a record fills one line of the processor's cache.
	micros uint32
	// held says that a request or a connection's budget points to the record.
	held, connected bool
	// role came with the identity, and unintroduced says that the table has not been shown that yet.
	role         role
	unintroduced bool
}

type role uint8

const (
	noServer         role = iota // or it has not said
	dialedServer                 // we have connected to it
	inboundServer                // it has come to us
	dialedBackServer             // it has, and we could have connected to it too
)

func roleIn(identified *kadt.Event) role {
	switch {
	case !identified.IsServer():
		return noServer
	case identified.Inbound:
		return inboundServer
	default:
		return dialedServer
	}
}

// Key returns the peer's.
func (r *Record) Key() kadt.Key { return r.key }

// Connected reports whether the host has a connection to the peer.
func (r *Record) Connected() bool { return r.connected }

// Identity returns the peer at the addresses that it states, or nil.
func (r *Record) Identity() *kadt.Peer { return r.identity }

// HasAnswered reports whether the peer has replied to a request while it has had this record.
func (r *Record) HasAnswered() bool { return r.answered != 0 }

// RoundTrip returns that of the peer's last reply, or zero.
func (r *Record) RoundTrip() time.Duration { return time.Duration(r.micros) * time.Microsecond }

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
