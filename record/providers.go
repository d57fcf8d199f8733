package record

import (
	"bytes"
	"context"
	"fmt"
	"hash/crc32"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// All providers of a key share one entry, freshest first, so a request costs one
// read however large the store is. Their addresses are kept once for each peer.

func appendProvider[T ~string | ~[]byte](entry []byte, id T, announced kadt.Time) []byte {
	return appendTime(appendField(entry, id), announced)
}

func (r *reader) provider() (id []byte, announced kadt.Time) { return r.field(), r.time() }

func (s *Store) expiredProvider(now, announced kadt.Time) bool {
	return now.Sub(announced) >= s.params.Config.ProviderLifetime
}

// Providers appends the providers of key to dst, freshest first, each with its
// addresses unless those have expired. If we keep announcing the key, we come first.
func (s *Store) Providers(dst []*kadt.Peer, now kadt.Time, key kadt.Key) ([]*kadt.Peer, error) {
	item, err := s.Kept(key)
	if err != nil {
		return dst, err
	}
	own := item != nil && item.Value == nil && s.params.Addresses != nil
	if own {
		dst = append(dst, s.params.Addresses())
	}
	entry, err := s.get(s.pathOf(providersFolder, key))
	if entry == nil {
		return dst, err
	}
	// Our own record is served at our present addresses, not those that it was made with.
	var self *kadt.Peer
	if s.params.Addresses != nil && !own && bytes.Contains(entry, []byte(s.params.Self)) {
		self = s.params.Addresses()
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	for r := unseal(entry); r.more(); {
		id, announced := r.provider()
		ours := string(id) == string(s.params.Self)
		listedAlready := ours && own
		if r.err != nil || s.expiredProvider(now, announced) || listedAlready {
			continue
		}
		if ours && self != nil {
			dst = append(dst, self)
		} else if a := s.accounts[peer.ID(id)]; a != nil && a.peer != nil && now.Sub(a.stated) < s.params.Config.AddressLifetime {
			dst = append(dst, a.peer)
		} else {
			dst = append(dst, kadt.NewPeer(peer.ID(id)))
		}
	}
	return dst, nil
}

// AddProvider records or renews p as a provider of key, and replaces its
// addresses. A key keeps its [kadt.MaxProviders] freshest providers.
func (s *Store) AddProvider(ctx context.Context, now kadt.Time, key string, p *kadt.Peer) error {
	if err := CheckProviderKey(s.params.Swarm, key); err != nil {
		return err
	}
	path := s.pathOf(providersFolder, kadt.KeyOf(key))
	return s.write(ctx, false, func(tx *transaction) error {
		old, err := tx.get(path)
		if err != nil {
			return err
		}
		entry := appendProvider(make([]byte, 0, max(len(old), crc32.Size)+len(p.ID())+9), p.ID(), now)
		var dropped []peer.ID
		renewed, count := false, 1
		for r := unseal(old); r.more(); {
			switch id, announced := r.provider(); {
			case r.err != nil:
			case string(id) == string(p.ID()):
				renewed = true
			case count == kadt.MaxProviders || s.expiredProvider(now, announced):
				dropped = append(dropped, peer.ID(id))
			default:
				entry = appendProvider(entry, id, announced)
				count++
			}
		}
		if !renewed {
			if err := s.roomForProvider(tx, p.ID(), len(dropped)); err != nil {
				return err
			}
			tx.book(p.ID(), usage{providers: +1})
		}
		for _, id := range dropped {
			tx.book(id, usage{providers: -1})
		}
		tx.entries[path] = seal(entry)
		tx.setAddress(now, s.params.Swarm.Reachable(p))
		return nil
	})
}

func (s *Store) roomForProvider(tx *transaction, id peer.ID, freed int) error {
	switch cfg := s.params.Config; {
	case id == s.params.Self:
		return nil
	case tx.used(id).providers >= cfg.MaxProviderRecordsPerPeer:
		return fmt.Errorf("%w: MaxProviderRecordsPerPeer is %d", ErrQuota, cfg.MaxProviderRecordsPerPeer)
	case tx.usedByOthers().providers-freed >= cfg.MaxProviderRecords:
		return fmt.Errorf("%w: MaxProviderRecords is %d", ErrQuota, cfg.MaxProviderRecords)
	default:
		return nil
	}
}

func (s *Store) loadProviders(_ datastore.Key, entry []byte) error {
	r := unseal(entry)
	for r.more() {
		if id, _ := r.provider(); r.err == nil {
			s.book(peer.ID(id), usage{providers: +1})
		}
	}
	return r.err
}

// pruneProviders returns what is left of an entry after expiry. With a
// transaction it books the difference.
func (s *Store) pruneProviders(tx *transaction, now kadt.Time, entry []byte) ([]byte, error) {
	var kept []byte
	r := unseal(entry)
	for r.more() {
		if id, announced := r.provider(); !s.expiredProvider(now, announced) {
			kept = appendProvider(kept, id, announced)
		} else if tx != nil && r.err == nil {
			tx.book(peer.ID(id), usage{providers: -1})
		}
	}
	if r.err != nil || kept == nil {
		return nil, r.err
	}
	return seal(kept), nil
}
