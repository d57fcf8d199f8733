package peers

import (
	"encoding/binary"

	"github.com/kadenza-dht/kadenza/internal/basic/flat"
	"github.com/kadenza-dht/kadenza/kadt"
)

// MaxConnected bounds the connected peers that a book keeps track of. Any beyond it count as not
// connected, which costs only dial budget.
const MaxConnected = 1 << 15

// Book is all that a node knows of its peers.
type Book struct {
	// records is by fingerprint, and salt is its secret. A peer has one while it is connected,
	// held or troubled.
	records flat.Map[Record]
	salt    uint64
	pool    flat.Pool[Record]
	// connections counts the connected peers, and strangers those of them that have not said yet
	// whether they are servers.
	connections, strangers int

	// inUse counts the peers that are connected or held.
	inUse int
	// troubled has the records that are kept for a failure, oldest first, and suspects those of
	// them whose health is Suspect.
	troubled, suspects []*Record

	cfg *kadt.Config
	// DialsBack says that a server which has come to us is not taken at its word that it can be dialled.
	DialsBack bool
	Link      Link
	Cache     Cache
	Dials     DialLog
	Reach     Reach
}

// Init readies an empty book, which must not be copied afterwards. The salt must be secret.
func (b *Book) Init(self kadt.Target, swarm *kadt.Swarm, cfg *kadt.Config, salt uint64) {
	b.cfg, b.salt = cfg, salt|1
	b.Link = Link{key: self.Preimage, doubtAt: doubtSilence}
	b.Cache = Cache{cfg: cfg, book: b, rules: Rules{Swarm: swarm, Self: self.Key}}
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
	if r.inUse() == 0 && r.trouble == nil {
		b.records.Delete(b.Fingerprint(r.key))
		b.pool.Give(r)
	}
}

// Hold returns a peer's record, which lasts until [Book.Release] at least.
func (b *Book) Hold(key kadt.Key) *Record {
	r := b.open(key)
	b.inUse += 1 - r.inUse()
	r.held = true
	return r
}

// Release undoes [Book.Hold].
func (b *Book) Release(r *Record) {
	r.held = false
	b.inUse -= 1 - r.inUse()
	if !r.connected {
		r.identity, r.role, r.unintroduced = nil, noServer, false
	}
	b.prune(r)
}

// Tracked counts the peers that are connected or held.
func (b *Book) Tracked() int { return b.inUse }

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
func (b *Book) Observe(now kadt.Time, ev *kadt.Event) {
	r := b.open(ev.Peer.Key())
	if ev.IsServer() {
		b.believe(now, r, ev.Inbound)
	}
	if ev.Kind == kadt.Identified && ev.Inbound {
		b.Reach.Reset()
		if b.DialsBack && !b.Cache.hasAt(ev.Peer) {
			b.Cache.Forget(ev.Peer) // it would answer on this connection, wherever it has moved
		}
	}
	b.strangers, b.inUse = b.strangers-r.stranger(), b.inUse-r.inUse()
	switch {
	case ev.Kind == kadt.Connected && !r.connected && b.connections < MaxConnected:
		r.connected = true
		b.connections++
	case ev.Kind == kadt.Disconnected && r.connected:
		r.connected, r.identity, r.role, r.unintroduced = false, nil, noServer, false
		b.connections--
	case ev.Kind == kadt.Identified && r.inUse() > 0:
		r.identity, r.role = ev.Peer, roleIn(ev)
	}
	b.strangers, b.inUse = b.strangers+r.stranger(), b.inUse+r.inUse()
	b.prune(r)
}

// Server returns the Identified event of a connected peer that has said that it is a server.
func (b *Book) Server(key kadt.Key) (kadt.Event, bool) {
	if r := b.find(key); r != nil && r.role != noServer {
		return kadt.NewIdentified(r.identity, true, r.role != dialedServer), true
	}
	return kadt.Event{}, false
}

// InDoubt reports whether a server is connected, and nothing has shown that it can be dialled.
func (b *Book) InDoubt(key kadt.Key) bool {
	r := b.find(key)
	return b.DialsBack && r != nil && r.role == inboundServer
}

// Dialable reports whether a server is connected, and something has.
func (b *Book) Dialable(key kadt.Key) bool {
	r := b.find(key)
	return r != nil && (r.role == dialedServer || r.role == dialedBackServer)
}

// DialedBack notes that a server which has come to us can be dialled.
func (b *Book) DialedBack(key kadt.Key) {
	if b.InDoubt(key) {
		b.find(key).role = dialedBackServer
	}
}

// SetUnintroduced notes whether the table is still to be shown a peer's identity, and returns
// whether it was.
func (b *Book) SetUnintroduced(key kadt.Key, is bool) (was bool) {
	if r := b.find(key); r != nil {
		was, r.unintroduced = r.unintroduced, is
	}
	return was
}
