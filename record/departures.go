package record

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Each request has a stream of its own, so a provider's announcements and withdrawals can arrive in any order.
// Their stamps put them right. That is needed only while an earlier one may still be on its way, and no request
// outlives its connection. So withdrawals are remembered in memory, and not for long.

const (
	// reorderWindow is how long a stamp counts. After it, a provider whose clock was set back is heard again.
	reorderWindow = 10 * time.Minute
	// maxDepartures bounds those that are remembered. The oldest make room.
	maxDepartures = 1 << 18
)

var (
	errWithdrawn = fmt.Errorf("%w: the provider has withdrawn the key since", ErrStale)
	errAnnounced = fmt.Errorf("%w: the provider has announced the key since", ErrStale)
)

// overtook reports whether a record that is held was sent after a request with some stamp.
func (a announcement) overtook(now kadt.Time, stamp uint64) bool {
	return stamp != 0 && a.stamp > stamp && now.Sub(a.at) < reorderWindow
}

// departures is the withdrawals that the store has taken of late.
type departures struct {
	byKey map[kadt.Key][]*departure
	// all is in order of arrival, as is each key's list.
	all []*departure
}

type departure struct {
	key      kadt.Key
	provider peer.ID
	stamp    uint64
	at       kadt.Time
}

func (d *departure) counts(now kadt.Time) bool { return now.Sub(d.at) < reorderWindow }

// stampOf returns that of a provider's withdrawal of a key, or zero.
func (ds *departures) stampOf(now kadt.Time, key kadt.Key, provider peer.ID) uint64 {
	for _, d := range ds.byKey[key] {
		if d.provider == provider && d.counts(now) {
			return d.stamp
		}
	}
	return 0
}

func (ds *departures) add(d *departure) {
	if d.stamp <= ds.stampOf(d.at, d.key, d.provider) {
		return
	}
	if ds.byKey == nil {
		ds.byKey = map[kadt.Key][]*departure{}
	}
	others := slices.DeleteFunc(ds.byKey[d.key], func(other *departure) bool { return other.provider == d.provider })
	ds.byKey[d.key] = append(others[max(len(others)+1-kadt.MaxListings/2, 0):], d)
	ds.all = append(ds.all, d)
	ds.forget(d.at)
}

func (ds *departures) forget(now kadt.Time) {
	for len(ds.all) > 0 && (len(ds.all) > maxDepartures || !ds.all[0].counts(now)) {
		oldest := ds.all[0]
		ds.all[0], ds.all = nil, ds.all[1:]
		switch list := ds.byKey[oldest.key]; {
		case len(list) == 0 || list[0] != oldest: // it has made room already
		case len(list) == 1:
			delete(ds.byKey, oldest.key)
		default:
			ds.byKey[oldest.key] = list[1:]
		}
	}
	if len(ds.all) == 0 {
		*ds = departures{}
	}
}

// withdrawnAt is [departures.stampOf] under the store's lock.
func (s *Store) withdrawnAt(now kadt.Time, key kadt.Key, provider peer.ID) uint64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.departures.stampOf(now, key, provider)
}

// Withdraw removes a provider's records under the Withdraws of a message, and then refuses its announcements
// with a lesser stamp. The records are off the disk when it returns. If the provider has announced any of
// the keys since, nothing changes, and the error is [ErrStale].
func (s *Store) Withdraw(ctx context.Context, now kadt.Time, provider peer.ID, m *kadt.Message) error {
	keys := make([]kadt.Key, len(m.Withdraws))
	for i, key := range m.Withdraws {
		keys[i] = kadt.KeyOf(key)
	}
	slices.SortFunc(keys, kadt.Key.Compare)
	keys = slices.Compact(keys)
	return s.write(ctx, synced, func(tx *transaction) error {
		r, err := tx.prepareRemoval(now, provider, m.Stamp, keys)
		if err == nil {
			r.apply(keys)
		}
		return err
	})
}

// removal takes a provider's records out of a transaction. It has two steps, so that an error changes nothing.
type removal struct {
	tx *transaction
	departure
	// lists are those that have had a record, in the order of their keys.
	lists []providerList
}

func (tx *transaction) prepareRemoval(now kadt.Time, provider peer.ID, stamp uint64, keys []kadt.Key) (removal, error) {
	r, id := removal{tx: tx, departure: departure{provider: provider, stamp: stamp, at: now}}, []byte(provider)
	for i := 0; i < len(keys) && tx.used(provider).providers > 0; i++ {
		list := tx.providerList(keys[i], announcement{id: id, at: now, stamp: stamp})
		switch held, found := list.remove(id); {
		case list.err != nil:
			return r, list.err
		case held.overtook(now, stamp):
			return r, errAnnounced
		case found:
			list.dropped = append(list.dropped, provider)
			r.lists = append(r.lists, list)
		}
	}
	return r, nil
}

// apply also remembers that the provider has left some keys.
func (r *removal) apply(left []kadt.Key) {
	for i := range r.lists {
		r.lists[i].save()
	}
	s := r.tx.store
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, key := range left {
		r.key = key
		s.departures.add(new(r.departure))
	}
	r.tx.changed = append(r.tx.changed, left...)
}

// Listings returns the providers of a key, and those that have withdrawn it of late, for a watch. One may be
// listed in both ways. It also returns when the first record expires, or zero.
func (s *Store) Listings(now kadt.Time, key kadt.Key) (listings []kadt.Listing, ends kadt.Time, err error) {
	err = s.visitProviders(now, key, nil, func(p *kadt.Peer, a announcement) {
		listings = append(listings, kadt.Listing{Peer: p, Stamp: a.stamp})
		if end := s.endOf(a); a.id != nil && (ends == 0 || end < ends) {
			ends = end
		}
	})
	listings = listings[:min(len(listings), kadt.MaxListings/2)]
	s.mu.RLock()
	defer s.mu.RUnlock()
	for i := range listings {
		l := &listings[i]
		if l.Peer.ID() == s.params.Self {
			l.Stamp, l.AddrsStamp = uint64(now)+1, uint64(now) // we speak for ourselves, and do so now
		} else if a := s.accounts[l.Peer.ID()]; a != nil {
			l.AddrsStamp = a.stamp
		}
	}
	for _, d := range s.departures.byKey[key] {
		if d.counts(now) {
			listings = append(listings, kadt.Listing{Peer: kadt.NewPeer(d.provider), Withdrawn: true, Stamp: d.stamp})
		}
	}
	return listings, ends, err
}
