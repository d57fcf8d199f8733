package record

import (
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
}

func (tx *transaction) setAddress(now kadt.Time, p *kadt.Peer) {
	if len(p.Addrs()) == 0 {
		return
	}
	s, next := tx.store, address{peer: p, stated: now}
	if a := s.accounts[p.ID()]; a != nil && a.peer != nil && a.peer.Covers(p) && p.Covers(a.peer) &&
		now.Sub(a.saved) < s.params.Config.AddressLifetime/addressSaves {
		next.saved = a.saved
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
			tx.entries[s.pathOf(addressFolder, a.peer.Key())] = seal(appendPeer(appendTime(nil, a.stated), a.peer))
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
	if a := s.accounts[p.ID()]; a != nil && r.err == nil {
		a.address = address{peer: p, stated: stated, saved: stated}
	}
	return r.err
}
