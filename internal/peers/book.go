package peers

import (
	"encoding/binary"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/flat"
	"github.com/kadenza-dht/kadenza/kadt"
)

// MaxConnected bounds the connected peers that a book keeps track of. Any beyond it count as not
// connected, which costs only dial budget.
const MaxConnected = 1 << 15

// Book is all that a node knows of its peers.
type Book struct {
	// records is by fingerprint, and salt is its secret. A peer has one while it is connected or held.
	records flat.Map[Record]
	salt    uint64
	pool    flat.Pool[Record]
	// connections counts the connected peers, and strangers those of them that have not said yet
	// whether they are servers.
	connections, strangers int

	dials    dialLog
	refusers refusers
	// Cache is what the node has heard of the rest of the swarm.
	Cache Cache
}

// NewBook returns an empty book. The salt must be secret.
func NewBook(self kadt.Key, swarm *kadt.Swarm, cfg *kadt.Config, salt uint64) Book {
	return Book{salt: salt | 1, Cache: *NewCache(self, swarm, cfg)}
}

// Fingerprint returns a key that maps handle much faster. Without the salt, nobody can make two
// identities that share one.
func (b *Book) Fingerprint(key kadt.Key) uint64 {
	return key.Head()*b.salt + binary.BigEndian.Uint64(key[8:])
}

// find returns nil for a peer that has no record.
func (b *Book) find(key kadt.Key) *Record { return b.records.Get(b.Fingerprint(key)) }

func (b *Book) open(key kadt.Key) *Record {
	r := b.find(key)
	if r == nil {
		r = b.pool.Take()
		r.key = key
		b.records.Put(b.Fingerprint(key), r)
	}
	return r
}

// prune forgets a record that has nothing to remember.
func (b *Book) prune(r *Record) {
	if !r.connected && !r.held {
		b.records.Delete(b.Fingerprint(r.key))
		b.pool.Give(r)
	}
}

// Hold returns a peer's record, which lasts until [Book.Release] at least.
func (b *Book) Hold(key kadt.Key) *Record {
	r := b.open(key)
	r.held = true
	return r
}

// Release undoes [Book.Hold].
func (b *Book) Release(r *Record) {
	r.held = false
	b.prune(r)
}

// Tracked counts the peers that are connected or held.
func (b *Book) Tracked() int { return b.records.Len() }

// Connections counts the connected peers.
func (b *Book) Connections() int { return b.connections }

// Strangers counts the connected peers that may yet prove to be servers.
func (b *Book) Strangers() int { return b.strangers }

// Unconnected reports whether a request to p has to wait for a dial.
func (b *Book) Unconnected(p *kadt.Peer) bool {
	r := b.find(p.Key())
	return r == nil || !r.connected
}

// Observe takes what the host says about a peer.
func (b *Book) Observe(ev *kadt.Event) {
	key := ev.Peer.Key()
	if ev.IsServer() {
		b.refusers.offersProtocol(key, ev.Inbound)
		b.Cache.Returned(ev.Peer)
	}
	r := b.open(key)
	b.strangers -= r.stranger()
	switch {
	case ev.Kind == kadt.Connected && !r.connected && b.connections < MaxConnected:
		r.connected = true
		b.connections++
	case ev.Kind == kadt.Disconnected && r.connected:
		r.connected, r.identity, r.server, r.unintroduced = false, nil, false, false
		b.connections--
	case ev.Kind == kadt.Identified:
		r.identity, r.server, r.inbound = ev.Peer, ev.IsServer(), ev.Inbound
	}
	b.strangers += r.stranger()
	b.prune(r)
}

// Server returns the Identified event of a connected peer that has said that it is a server.
func (b *Book) Server(key kadt.Key) (kadt.Event, bool) {
	if r := b.find(key); r != nil && r.server {
		return kadt.NewIdentified(r.identity, true, r.inbound), true
	}
	return kadt.Event{}, false
}

// SetUnintroduced notes whether the table is still to be shown a peer's identity, and returns
// whether it was.
func (b *Book) SetUnintroduced(key kadt.Key, is bool) (was bool) {
	if r := b.find(key); r != nil {
		was, r.unintroduced = r.unintroduced, is
	}
	return was
}

// Attempt is how a request went out.
type Attempt struct {
	// Peer has the addresses that were tried.
	Peer   *kadt.Peer
	SentAt kadt.Time
	// RoundTrip is that of its reply, or zero.
	RoundTrip time.Duration
	// Large says that it may have failed for its size alone. Dialed says that it began a dial,
	// and Retried that our own host had refused it before.
	Large, Dialed, Retried bool
}

// Note takes a request's outcome.
func (b *Book) Note(now kadt.Time, r *Record, ev *kadt.Event, a Attempt) {
	if ev.Kind == kadt.Replied && !a.Large && ev.Request != nil {
		r.roundTrip = a.RoundTrip
	}
	switch {
	case ev.Request == nil:
		// A bare dial is for a peer that may be a client.
	case ev.Kind == kadt.Replied:
		b.Cache.Answered(now, ev.Peer, r.roundTrip)
		if ev.Reply != nil {
			b.Cache.Learn(now, ev.Request, ev.Reply)
		}
	case ev.Cause == kadt.NotServer || ev.Cause == kadt.Barred:
		b.Cache.Failed(now, a.Peer, ev.Cause)
	case !a.Large && b.dials.lastReply > a.SentAt:
		b.Cache.Failed(now, a.Peer, ev.Cause)
	}
	b.dials.note(now, r, a, ev)
	b.refusers.note(now, ev)
}

// InDoubt reports whether the host may hold failures against peers that were our own.
func (b *Book) InDoubt(now kadt.Time) bool { return now < b.dials.doubtUntil }

// DialTrouble says in words that most recent dials have failed, if they have.
func (b *Book) DialTrouble(now kadt.Time) string { return b.dials.trouble(now) }
