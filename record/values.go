package record

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/internal/replica/lifetime"
	"github.com/kadenza-dht/kadenza/kadt"
)

// copiesSuffix turns a peer's ID into the name of the account for the copies that it hands on.
// It has a quota of its own, or a server that has filled a newcomer could write nothing itself.
const copiesSuffix = "\x00copies"

// value is a stored record, and the peer whose quota it uses.
type value struct {
	kadt.Record
	from peer.ID
}

func (v *value) encode() []byte {
	entry := make([]byte, 0, len(v.from)+len(v.Key)+len(v.Value)+34)
	entry = appendField(appendField(appendField(appendTime(entry, v.Received), v.from), v.Key), v.Value)
	if v.Stamp != 0 || v.Extra != "" {
		entry = binary.AppendUvarint(entry, v.Stamp)
	}
	if v.Extra != "" {
		entry = appendField(entry, v.Extra)
	}
	return seal(entry)
}

func decodeValue(entry []byte) (*value, error) {
	r, v := unseal(entry), &value{}
	v.Received, v.from, v.Key, v.Value = r.time(), peer.ID(r.field()), string(r.field()), r.field()
	if r.more() {
		v.Stamp = r.number()
	}
	if r.more() {
		v.Extra = string(r.field())
	}
	if r.err != nil {
		return nil, r.err
	}
	return v, nil
}

// usage returns the value's cost times sign.
func (v *value) usage(sign int) usage {
	return usage{values: sign, valueUnits: sign * max((len(v.Value)+len(v.Extra)+1023)/1024, 1)}
}

// expiredValue is false for a value that we keep alive, whatever its age.
func (s *Store) expiredValue(now kadt.Time, v *value) bool {
	if !lifetime.Over(now, v.Received, s.params.Config) {
		return false
	}
	item, err := s.Kept(kadt.KeyOf(v.Key))
	return err == nil && (item == nil || item.Value == nil)
}

// GetValue returns the record under key, or nil. The caller must not change it.
func (s *Store) GetValue(now kadt.Time, key string) (*kadt.Record, error) {
	record, err := s.record(now, kadt.KeyOf(key))
	if record == nil || record.Key != key {
		return nil, err
	}
	return record, nil
}

// record returns nil for a value that is missing, damaged or expired.
func (s *Store) record(now kadt.Time, key kadt.Key) (*kadt.Record, error) {
	entry, err := s.get(s.pathOf(valueFolder, key))
	v, _ := decodeValue(entry)
	if v == nil || s.expiredValue(now, v) {
		return nil, err
	}
	// A value that we keep alive beyond its lifetime has no end to state.
	if !lifetime.Over(now, v.Received, s.params.Config) {
		v.TTL = lifetime.Left(now, v.Received, s.params.Config)
	}
	return &v.Record, nil
}

// PutValue validates a value and keeps it, unless a better one is held. The same
// bytes again renew it. It is on disk when PutValue returns.
func (s *Store) PutValue(ctx context.Context, now kadt.Time, from peer.ID, key string, data []byte) error {
	return s.PutRecord(ctx, now, from, &kadt.Record{Key: key, Value: data})
}

// PutRecord is [Store.PutValue] for a record that may have a TTL, and is then kept for
// no longer. A TTL never shortens the life of the same bytes.
func (s *Store) PutRecord(ctx context.Context, now kadt.Time, from peer.ID, r *kadt.Record) error {
	needed, err := s.Offer(ctx, now, from, r)
	if needed != 0 {
		return ErrStale
	}
	return err
}

// Offer is [Store.PutRecord] for a writer who can try again. If only its stamp keeps a new write from
// being taken, Offer returns the least that would do, and no error. Otherwise it returns zero.
//
// The store never raises a stamp itself, since the write may be an old one that has been held up.
func (s *Store) Offer(ctx context.Context, now kadt.Time, from peer.ID, r *kadt.Record) (needed uint64, err error) {
	if err := s.checkValue(from, r.Key, r.Value); err != nil {
		return 0, err
	}
	if len(r.Extra) > lifetime.MaxExtra {
		return 0, fmt.Errorf("%w: its unknown fields have %d bytes, over the limit of %d", ErrInvalid, len(r.Extra), lifetime.MaxExtra)
	}
	v := &value{kadt.Record{Key: r.Key, Value: r.Value, Received: lifetime.Start(now, r, s.params.Config), Stamp: r.Stamp, Extra: r.Extra}, from}
	isCopy := lifetime.IsCopy(r)
	if isCopy {
		v.from += copiesSuffix
	}
	err = s.write(ctx, synced, func(tx *transaction) error {
		old, err := tx.value(r.Key)
		switch {
		case err != nil:
			return err
		case old == nil:
		case bytes.Equal(old.Value, v.Value):
			if !v.renews(old, r) {
				return nil
			}
		case s.outranks(now, old, v, isCopy):
			if isCopy || s.params.Validators.prefers(v.Key, old.Value, v.Value) {
				return ErrStale
			}
			return lowStampError{lifetime.StampAfter(old.Stamp)}
		case v.Received < old.Received && saysTheSame(v.Key, old.Value, v.Value):
			v.Received = old.Received
		}
		if err := s.roomForValue(tx, old, v); err != nil {
			return err
		}
		if err := s.followKept(tx, v, from == s.params.Self); err != nil {
			return err
		}
		tx.replaceValue(old, v)
		return nil
	})
	if low, ok := errors.AsType[lowStampError](err); ok {
		return low.needed, nil
	}
	return 0, err
}

type lowStampError struct{ needed uint64 }

func (lowStampError) Error() string { return "the stamp is too low" }

// renews gives a value that has arrived as r the longer life and the greater stamp of itself and of
// the same bytes that are held. It keeps their extra fields unless it has its own, and reports whether anything is news.
func (v *value) renews(old *value, r *kadt.Record) bool {
	v.Extra = cmp.Or(v.Extra, old.Extra)
	// A new write without a stamp is the latest, whatever stamp the bytes had before.
	if r.Stamp != 0 || lifetime.IsCopy(r) {
		v.Stamp = max(v.Stamp, old.Stamp)
	}
	if r.TTL <= 0 || v.Received > old.Received {
		return true
	}
	v.Received, v.from = old.Received, old.from
	return v.Stamp != old.Stamp || v.Extra != old.Extra
}

// Restamp gives a record another stamp, if it is still held with the one that it had.
func (s *Store) Restamp(ctx context.Context, r kadt.Record, stamp uint64) error {
	return s.write(ctx, written, func(tx *transaction) error {
		old, err := tx.value(r.Key)
		if old != nil && bytes.Equal(old.Value, r.Value) && old.Stamp == r.Stamp {
			v := *old
			v.Stamp = stamp
			tx.replaceValue(old, &v)
		}
		return err
	})
}

// AdoptValue replaces our copy of a value, held, with a later one that servers
// hold, which must be valid. It does nothing if the copy has changed meanwhile, or if
// it is of equal rank and still waits to be published.
func (s *Store) AdoptValue(ctx context.Context, now kadt.Time, held []byte, later kadt.Record) error {
	v, key := &value{later, s.params.Self}, later.Key
	return s.write(ctx, synced, func(tx *transaction) error {
		old, err := tx.value(key)
		if err != nil || old == nil || !bytes.Equal(old.Value, held) || s.outranks(now, old, v, false) {
			return err
		}
		item, err := s.Kept(kadt.KeyOf(key))
		if err != nil {
			return err
		}
		unpublished := item != nil && item.Value != nil && item.Holders == 0
		if unpublished && !s.params.Validators.prefers(key, later.Value, item.Value) {
			return nil
		}
		if err := s.followKept(tx, v, false); err != nil {
			return err
		}
		tx.replaceValue(old, v)
		return nil
	})
}

func (s *Store) checkValue(from peer.ID, key string, data []byte) error {
	// The reply to a read has the key twice, and closer peers besides.
	frame := s.params.Config.MaxFrameSize
	room := frame - min(frame/2, 64<<10) - 2*len(key)
	if from == s.params.Self && len(data) > room {
		return fmt.Errorf("%w: the value has %d bytes, and MaxFrameSize leaves room for %d", ErrInvalid, len(data), max(room, 0))
	}
	return s.params.Validators.Validate(key, data)
}

// value returns the value under key, or nil. A damaged entry is as good as none.
func (tx *transaction) value(key string) (*value, error) {
	entry, err := tx.get(tx.store.pathOf(valueFolder, kadt.KeyOf(key)))
	v, _ := decodeValue(entry)
	return v, err
}

// replaceValue puts v in the place of old, which may be nil.
func (tx *transaction) replaceValue(old, v *value) {
	if old != nil {
		tx.book(old.from, old.usage(-1))
	}
	tx.book(v.from, v.usage(+1))
	s, key := tx.store, kadt.KeyOf(v.Key)
	tx.entries[s.pathOf(valueFolder, key)], tx.changed = v.encode(), append(tx.changed, key)
	tx.committed = append(tx.committed, func() { s.values[key.Head()] = key })
}

// outranks reports whether the old value is better, and still counts.
func (s *Store) outranks(now kadt.Time, old, v *value, isCopy bool) bool {
	if s.expiredValue(now, old) || bytes.Equal(old.Value, v.Value) {
		return false
	}
	rules := s.params.Validators
	laterAmongEquals := old.writtenAfter(v, isCopy) && !rules.prefers(v.Key, v.Value, old.Value)
	return (laterAmongEquals || rules.prefers(v.Key, old.Value, v.Value)) && rules.Validate(v.Key, old.Value) == nil
}

// writtenAfter reports whether a held value counts as later than one that arrives. The stamps say so
// if both have one. Anybody can write the greatest, so that says nothing. Without them a new write is
// the later, and a copy is dated by its holder's clock.
func (v *value) writtenAfter(arriving *value, isCopy bool) bool {
	if v.Stamp != 0 && arriving.Stamp != 0 && min(v.Stamp, arriving.Stamp) != math.MaxUint64 {
		return v.Stamp >= arriving.Stamp
	}
	return isCopy && v.Received >= arriving.Received
}

func (s *Store) roomForValue(tx *transaction, old, v *value) error {
	cfg := s.params.Config
	inAll, forPeer := v.usage(1).valueUnits, v.usage(1).valueUnits
	if old != nil {
		inAll -= old.usage(1).valueUnits
		if old.from == v.from {
			forPeer = inAll
		}
	}
	switch {
	case v.from == s.params.Self:
		return nil
	case forPeer > 0 && tx.used(v.from).valueUnits+forPeer > cfg.MaxValuesPerPeer:
		return fmt.Errorf("%w: MaxValuesPerPeer is %d", ErrQuota, cfg.MaxValuesPerPeer)
	case inAll > 0 && tx.usedByOthers().valueUnits+inAll > cfg.MaxValues:
		return fmt.Errorf("%w: MaxValues is %d", ErrQuota, cfg.MaxValues)
	default:
		return nil
	}
}

func (s *Store) loadValue(_ datastore.Key, entry []byte) error {
	v, err := decodeValue(entry)
	if err == nil {
		key := kadt.KeyOf(v.Key)
		s.book(v.from, v.usage(+1))
		s.values[key.Head()] = key
	}
	return err
}

func (s *Store) pruneValue(tx *transaction, now kadt.Time, _ datastore.Key, entry []byte) ([]byte, error) {
	v, err := decodeValue(entry)
	if err != nil || !s.expiredValue(now, v) {
		return entry, err
	}
	if tx != nil {
		tx.book(v.from, v.usage(-1))
		tx.committed = append(tx.committed, func() { delete(s.values, kadt.KeyOf(v.Key).Head()) })
	}
	return nil, nil
}
