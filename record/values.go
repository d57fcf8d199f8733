package record

import (
	"bytes"
	"context"
	"fmt"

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
	entry := make([]byte, 0, len(v.from)+len(v.Key)+len(v.Value)+24)
	return seal(appendField(appendField(appendField(appendTime(entry, v.Received), v.from), v.Key), v.Value))
}

func decodeValue(entry []byte) (*value, error) {
	r, v := unseal(entry), &value{}
	v.Received, v.from, v.Key, v.Value = r.time(), peer.ID(r.field()), string(r.field()), r.field()
	if r.err != nil {
		return nil, r.err
	}
	return v, nil
}

// usage returns the value's cost times sign.
func (v *value) usage(sign int) usage {
	return usage{values: sign, valueUnits: sign * max((len(v.Value)+1023)/1024, 1)}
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
	if err := s.checkValue(from, r.Key, r.Value); err != nil {
		return err
	}
	v := &value{kadt.Record{Key: r.Key, Value: r.Value, Received: lifetime.Start(now, r, s.params.Config)}, from}
	if lifetime.IsCopy(r) {
		v.from += copiesSuffix
	}
	return s.write(ctx, synced, func(tx *transaction) error {
		old, err := tx.value(r.Key)
		if err != nil {
			return err
		}
		if old != nil && r.TTL > 0 && old.Received >= v.Received && bytes.Equal(old.Value, v.Value) {
			return nil
		}
		if old != nil && s.outranks(now, old, v, lifetime.IsCopy(r)) {
			return ErrStale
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
	tx.entries[s.pathOf(valueFolder, key)] = v.encode()
	tx.committed = append(tx.committed, func() { s.values[key.Head()] = key })
}

// outranks reports whether the old value is better, and still counts. Among equals the
// last to arrive stays, unless that is a copy of an earlier write.
func (s *Store) outranks(now kadt.Time, old, v *value, isCopy bool) bool {
	if s.expiredValue(now, old) || bytes.Equal(old.Value, v.Value) {
		return false
	}
	rules := s.params.Validators
	writtenLater := isCopy && old.Received >= v.Received && !rules.prefers(v.Key, v.Value, old.Value)
	return (writtenLater || rules.prefers(v.Key, old.Value, v.Value)) && rules.Validate(v.Key, old.Value) == nil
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
