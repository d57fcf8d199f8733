package kadt

import (
	"strconv"
	"time"
)

// MessageType has the values that the wire uses.
type MessageType int32

// The six message types.
const (
	PutValue MessageType = iota
	GetValue
	AddProvider
	GetProviders
	FindNode
	Ping
)

// String returns the specification's name, such as "FIND_NODE".
func (t MessageType) String() string {
	return name(t, "PUT_VALUE", "GET_VALUE", "ADD_PROVIDER", "GET_PROVIDERS", "FIND_NODE", "PING")
}

// Message is a request or a reply. Once handed over it is shared, and nobody
// changes it.
type Message struct {
	Type MessageType
	// Key is a preimage: a peer ID, a multihash or a record's key.
	Key       string
	Record    *Record
	Closer    []*Peer
	Providers []*Peer
	// Undialable, in the reply to a FIND_NODE for the requester's own ID, says that the server has
	// tried to dial the requester at its addresses, and has failed.
	Undialable bool
	// OmitsRequester, in the reply to a GET_PROVIDERS, says that the server never lists the requester,
	// so that its absence shows nothing. rust-libp2p is such a server.
	OmitsRequester bool
	// Withdrew, in a reply, confirms the Withdraws of its request.
	Withdrew bool
	// Lifetime, in an ADD_PROVIDER, is how long the record is to last, in whole seconds. Zero is for as long as the server keeps one.
	Lifetime time.Duration
	// Stamp orders the announcements and withdrawals of one provider: the greater is the later. Zero is unknown.
	Stamp uint64
	// Withdraws, in a GET_PROVIDERS, has keys whose records the sender takes back. Other implementations see only a read.
	Withdraws []string
	// Watch, in a GET_VALUE or a GET_PROVIDERS, asks for news only. The reply has one if the server has understood.
	Watch *Watch
	// Locality, in a request that has arrived, is that of its connection. It does not go on the wire.
	Locality Locality
	// Tag is the sender's own note, and does not go on the wire.
	Tag Tag
}

// Tag says why a machine has sent a request or run a task. The outcome comes back with
// that request or task, or with a copy of it, and the machine knows it by the tag.
type Tag struct {
	// Purpose is a word that no other part of the node uses, such as "probe".
	Purpose string
	// Index tells apart the requests of one purpose that may go to one peer.
	Index int
}

// Record is a value under a key.
type Record struct {
	Key   string
	Value []byte
	// Received is when its holder took it, or zero. For a value that came with a TTL it is
	// as much earlier as that was short of the holder's ValueLifetime.
	Received Time
	// TTL is what is left of its life, in whole seconds. Zero is the receiver's full
	// lifetime. The core fills it in for a PUT_VALUE whose record has Received.
	TTL time.Duration
	// Stamp orders the writes under a key whose values the validator ranks alike: the greater is the
	// later. The writer chooses it, and every copy carries it. Zero is unknown. In the reply to a
	// PUT_VALUE, one above the request's is the least with which the server would have taken that.
	Stamp uint64
	// Extra has the fields that we do not know, in their wire form, such as rust-libp2p's publisher.
	// Every copy carries them. A record with more than 4 KiB of them is invalid.
	Extra string
}

// The most peers that are read from one message. The rest are ignored.
const (
	MaxCloser    = maxBucketSize + 1
	MaxProviders = 256
)

// name returns the name of an enumerated value, or its number if it has none.
func name[T ~uint8 | ~int32](value T, names ...string) string {
	if i := int(value); i >= 0 && i < len(names) && names[i] != "" {
		return names[i]
	}
	return strconv.Itoa(int(value))
}
