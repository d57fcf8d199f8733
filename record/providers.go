package record

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// The freshest providers of a key share one entry, so that a request for most keys costs
// one read however large the store is. A popular key has its others in an [overflow].
// Addresses are kept once for each peer.
const freshProviders = 32

// announcement is one provider in an entry. An entry has the freshest first.
type announcement struct {
	id []byte
	at kadt.Time
}

// encodeAnnouncements returns nil if there are none.
func encodeAnnouncements(all []announcement) []byte {
	if len(all) == 0 {
		return nil
	}
	entry := make([]byte, 0, len(all)*(len(all[0].id)+9)+4)
	for _, a := range all {
		entry = appendTime(appendField(entry, a.id), a.at)
	}
	return seal(entry)
}

// appendAnnouncements appends those of an entry to dst, or none if it is damaged.
func appendAnnouncements(dst []announcement, entry []byte) ([]announcement, error) {
	all, r := dst, unseal(entry)
	for r.more() {
		all = append(all, announcement{id: r.field(), at: r.time()})
	}
	if r.err != nil {
		return dst, r.err
	}
	return all, nil
}

func (s *Store) expiredProvider(now kadt.Time, a announcement) bool {
	return now.Sub(a.at) >= s.params.Config.ProviderLifetime
}

// Providers appends the providers of key to dst, freshest first, each with its
// addresses unless those have expired. If we keep announcing the key, we come first.
func (s *Store) Providers(dst []*kadt.Peer, now kadt.Time, key kadt.Key) ([]*kadt.Peer, error) {
	return s.providers(dst, now, key, nil)
}

// SomeProviders is [Store.Providers] for a reply. Of a key that has more than a reply may
// hold, it reads the freshest and a random part of the others. It returns the source of
// that choice, which differs between stores and between calls.
func (s *Store) SomeProviders(dst []*kadt.Peer, now kadt.Time, key kadt.Key) ([]*kadt.Peer, rand.PCG, error) {
	var random rand.PCG
	random.Seed(s.salt^uint64(now), s.draws.Add(1))
	dst, err := s.providers(dst, now, key, &random)
	return dst, random, err
}

func (s *Store) providers(dst []*kadt.Peer, now kadt.Time, key kadt.Key, random *rand.PCG) ([]*kadt.Peer, error) {
	item, err := s.Kept(key)
	if err != nil {
		return dst, err
	}
	kept := item != nil && item.Value == nil && s.params.Addresses != nil
	if kept {
		dst = append(dst, s.params.Addresses())
	}
	var entry []byte
	if s.hasProviders(key) {
		entry, err = s.get(s.pathOf(providersFolder, key))
	}
	if err != nil {
		return dst, err
	}
	var room [freshProviders]announcement
	all, _ := appendAnnouncements(room[:0], entry)
	older, err := s.readOverflow(key, kadt.MaxProviders-len(all), random)
	if err != nil {
		return dst, err
	}
	slices.SortStableFunc(older, func(a, b announcement) int { return cmp.Compare(b.at, a.at) })

	for _, a := range append(all, older...) {
		switch ours := string(a.id) == string(s.params.Self); {
		case s.expiredProvider(now, a), ours && kept:
		case ours && s.params.Addresses != nil:
			dst = append(dst, s.params.Addresses()) // our present ones, not those that we had then
		default:
			dst = append(dst, s.provider(now, a.id))
		}
	}
	return dst, nil
}

// provider returns a peer with the addresses that it has last stated, unless those have expired.
func (s *Store) provider(now kadt.Time, id []byte) *kadt.Peer {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if a := s.accounts[peer.ID(id)]; a != nil && a.peer != nil && now.Sub(a.stated) < s.params.Config.AddressLifetime {
		return a.peer
	}
	return kadt.NewPeer(peer.ID(id))
}

// AddProvider records or renews p as a provider of key, and replaces its
// addresses. A key keeps its Config.MaxProvidersPerKey freshest providers.
func (s *Store) AddProvider(ctx context.Context, now kadt.Time, key string, p *kadt.Peer) error {
	if err := CheckProviderKey(s.params.Swarm, key); err != nil {
		return err
	}
	hashed, fresh := kadt.KeyOf(key), announcement{id: []byte(p.ID()), at: now}
	return s.write(ctx, gathered, func(tx *transaction) error {
		list := tx.providerList(hashed, fresh)
		renewed := list.remove(fresh.id)
		list.push(fresh)
		if list.err != nil {
			return list.err
		}
		if !renewed {
			if err := s.roomForProvider(tx, p.ID(), len(list.dropped)); err != nil {
				return err
			}
			tx.book(p.ID(), usage{providers: +1})
		}
		list.save()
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

// without removes a provider from all, and reports whether it was there.
func without(all []announcement, id []byte) ([]announcement, bool) {
	left := slices.DeleteFunc(all, func(a announcement) bool { return bytes.Equal(a.id, id) })
	return left, len(left) < len(all)
}

func (s *Store) loadProviders(path datastore.Key, entry []byte) error {
	key, err := keyAt(nameOf(path))
	if err != nil {
		return err
	}
	all, err := s.loadAnnouncements(entry)
	s.index(headOf(key), all)
	return err
}

func (s *Store) loadAnnouncements(entry []byte) ([]announcement, error) {
	all, err := appendAnnouncements(nil, entry)
	for _, a := range all {
		s.book(peer.ID(a.id), usage{providers: +1})
	}
	return all, err
}

func (s *Store) pruneProviders(tx *transaction, now kadt.Time, path datastore.Key, entry []byte) ([]byte, error) {
	key, err := keyAt(nameOf(path))
	if err != nil {
		return nil, err
	}
	live, err := s.pruneAnnouncements(tx, now, entry)
	if tx != nil && err == nil {
		tx.indexed = append(tx.indexed, indexChange{headOf(key), live})
	}
	return encodeAnnouncements(live), err
}

func (s *Store) pruneAnnouncements(tx *transaction, now kadt.Time, entry []byte) ([]announcement, error) {
	all, err := appendAnnouncements(nil, entry)
	return slices.DeleteFunc(all, func(a announcement) bool {
		expired := s.expiredProvider(now, a)
		if expired && tx != nil {
			tx.book(peer.ID(a.id), usage{providers: -1})
		}
		return expired
	}), err
}
