package record

import (
	"encoding/binary"

	"github.com/ipfs/go-datastore"

	"github.com/kadenza-dht/kadenza/kadt"
)

// addressSaves is how often in its lifetime an unchanged address is rewritten.
// After a restart it expires early by one such part at most.
const addressSaves = 48

// address is where a provider said that it is.
type address struct {
	peer *kadt.Peer
	// stated is when it last said so, and saved what the datastore has for that.
	stated, saved kadt.Time
	// stamp is the greatest of the announcements that have stated these addresses.
	stamp uint64
}

func (tx *transaction) setAddress(now kadt.Time, p *kadt.Peer, stamp uint64) {
	if len(p.Addrs()) == 0 {
		return
	}
	s, next := tx.store, address{peer: p, stated: now, stamp: stamp}
	if a := s.accounts[p.ID()]; a != nil && a.peer != nil && a.peer.Covers(p) && p.Covers(a.peer) {
		next.stamp = max(stamp, a.stamp)
		if now.Sub(a.saved) < s.params.Config.AddressLifetime/addressSaves {
			next.saved = a.saved
		}
	}
	tx.addresses[p.ID()] = next
}

// saveAddresses adds to the batch the addresses that are new, and deletes those
// of peers whose last provider record it removes.
func (tx *transaction) saveAddresses() {
	s := tx.store
	for id, a := range tx.addresses {
		if a.saved == 0 {
			a.saved = a.stated
			tx.addresses[id] = a
			tx.entries[s.pathOf(addressFolder, a.peer.Key())] = seal(binary.AppendUvarint(appendPeer(appendTime(nil, a.stated), a.peer), a.stamp))
		}
	}
	for id, change := range tx.usage {
		if change.providers < 0 && tx.used(id).providers <= 0 {
			tx.addresses[id] = address{}
			tx.entries[s.pathOf(addressFolder, kadt.KeyOf(string(id)))] = nil
		}
	}
}

func (s *Store) loadAddress(_ datastore.Key, entry []byte) error {
	r := unseal(entry)
	stated, p := r.time(), r.peer()
	var stamp uint64
	if r.more() {
		stamp = r.number()
	}
	if a := s.accounts[p.ID()]; a != nil && r.err == nil {
		a.address = address{peer: p, stated: stated, saved: stated, stamp: stamp}
	}
	return r.err
}
