package kadt

import "time"

// Watch turns a read into a blocking query: the server holds it until its answer differs from the one that
// the reader has.
type Watch struct {
	// Version stands for an answer. A request has that of the last reply, or zero. A reply whose version is
	// the request's has no record and no listings.
	Version uint64
	// Hold, in a request, is the longest that the server may wait for a change.
	Hold time.Duration
	// Holds, in a reply, says that the server is one of the closest to the key, and has room to hold this read.
	// Only a reply without it has closer peers.
	Holds bool
	// Listings take the place of a reply's providers.
	Listings []Listing
	// Ends, in a reply, is when a record in it expires, or zero. It does not go on the wire.
	Ends Time
}

// Listing is a provider's announcement under a key, or its withdrawal.
type Listing struct {
	Peer      *Peer
	Withdrawn bool
	// Stamp is that of the announcement or the withdrawal, and AddrsStamp that of the announcement which has
	// stated the addresses. See [Message].
	Stamp, AddrsStamp uint64
}

// MaxListings is the most that are read from one message. The rest are ignored.
const MaxListings = 2048

// Blocks reports whether a request, which may be nil, is one that its server may hold.
func (m *Message) Blocks() bool { return m != nil && m.Watch != nil && m.Watch.Hold > 0 }
