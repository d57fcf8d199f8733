package record

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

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
	// stamp and lifetime are as the provider has stated them, or zero.
	stamp    uint64
	lifetime time.Duration
}

// encodeAnnouncements returns nil if there are none. No ID is empty, so an empty field at the start of an
// entry can say that each has a stamp and a lifetime.
func encodeAnnouncements(all []announcement) []byte {
	if len(all) == 0 {
		return nil
	}
	entry := make([]byte, 1, len(all)*(len(all[0].id)+22)+5)
	for _, a := range all {
		entry = appendTime(appendField(entry, a.id), a.at)
		entry = binary.AppendUvarint(binary.AppendUvarint(entry, a.stamp), uint64(a.lifetime/time.Second))
	}
	return seal(entry)
}

// appendAnnouncements appends those of an entry to dst, or none if it is damaged.
func appendAnnouncements(dst []announcement, entry []byte) ([]announcement, error) {
	all, r := dst, unseal(entry)
	stamped := r.more() && r.rest[0] == 0
	if stamped {
		r.take(1)
	}
	for r.more() {
		a := announcement{id: r.field(), at: r.time()}
		if stamped {
			a.stamp, a.lifetime = r.number(), time.Duration(r.number())*time.Second
		}
		all = append(all, a)
	}
	if r.err != nil {
		return dst, r.err
	}
	return all, nil
}

// endOf returns when a record expires. Its provider can only bring that forward.
func (s *Store) endOf(a announcement) kadt.Time {
	longest := s.params.Config.ProviderLifetime
	return a.at.Add(min(cmp.Or(a.lifetime, longest), longest))
}

func (s *Store) expiredProvider(now kadt.Time, a announcement) bool { return now >= s.endOf(a) }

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
	err := s.visitProviders(now, key, random, func(p *kadt.Peer, _ announcement) { dst = append(dst, p) })
	return dst, err
}

// visitProviders goes through those that have not expired. Ours has no announcement if the key is kept.
func (s *Store) visitProviders(now kadt.Time, key kadt.Key, random *rand.PCG, visit func(*kadt.Peer, announcement)) error {
	item, err := s.Kept(key)
	if err != nil {
		return err
	}
	kept := item != nil && item.Value == nil && s.params.Addresses != nil
	if kept {
		visit(s.params.Addresses(), announcement{})
	}
	var entry []byte
	if s.hasProviders(key) {
		entry, err = s.get(s.pathOf(providersFolder, key))
	}
	if err != nil {
		return err
	}
	var room [freshProviders]announcement
	all, _ := appendAnnouncements(room[:0], entry)
	older, err := s.readOverflow(key, kadt.MaxProviders-len(all), random)
	if err != nil {
		return err
	}
	slices.SortStableFunc(older, func(a, b announcement) int { return cmp.Compare(b.at, a.at) })

	for _, a := range append(all, older...) {
		switch ours := string(a.id) == string(s.params.Self); {
		case s.expiredProvider(now, a), ours && kept:
		case ours && s.params.Addresses != nil:
			visit(s.params.Addresses(), a) // our present ones, not those that we had then
		default:
			visit(s.provider(now, a.id), a)
		}
	}
	return nil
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
	return s.Announce(ctx, now, p, &kadt.Message{Key: key})
}

// Announce is [Store.AddProvider] with the key, the lifetime and the stamp of a message. One that p has
// sent before it withdrew the key is [ErrStale].
func (s *Store) Announce(ctx context.Context, now kadt.Time, p *kadt.Peer, m *kadt.Message) error {
	if err := CheckProviderKey(s.params.Swarm, m.Key); err != nil {
		return err
	}
	hashed, fresh := kadt.KeyOf(m.Key), announcement{id: []byte(p.ID()), at: now, stamp: m.Stamp, lifetime: max(m.Lifetime, 0)}
	return s.write(ctx, gathered, func(tx *transaction) error {
		if p.ID() != s.params.Self && fresh.stamp < s.withdrawnAt(now, hashed, p.ID()) {
			return errWithdrawn
		}
		list := tx.providerList(hashed, fresh)
		old, renewed := list.remove(fresh.id)
		if old.overtook(now, fresh.stamp) {
			fresh.stamp, fresh.lifetime = old.stamp, old.lifetime
		}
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
		tx.setAddress(now, s.params.Swarm.Reachable(p), fresh.stamp)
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

// without removes a provider from all, and returns its announcement if it was there.
func without(all []announcement, id []byte) (left []announcement, removed announcement, found bool) {
	i := slices.IndexFunc(all, func(a announcement) bool { return bytes.Equal(a.id, id) })
	if i < 0 {
		return all, removed, false
	}
	removed = all[i]
	return slices.Delete(all, i, i+1), removed, true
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
