package record

import (
	"bytes"
	"context"
	"fmt"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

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
	if now.Sub(v.Received) < s.params.Config.ValueLifetime {
		return false
	}
	item, err := s.Kept(kadt.KeyOf(v.Key))
	return err == nil && (item == nil || item.Value == nil)
}

// GetValue returns the record under key, or nil. The caller must not change it.
func (s *Store) GetValue(now kadt.Time, key string) (*kadt.Record, error) {
	entry, err := s.get(s.pathOf(valueFolder, kadt.KeyOf(key)))
	if entry == nil {
		return nil, err
	}
	if v, err := decodeValue(entry); err == nil && v.Key == key && !s.expiredValue(now, v) {
		return &v.Record, nil
	}
	return nil, nil
}

// PutValue validates a value and keeps it, unless a better one is held. The same
// bytes again renew it. It is on disk when PutValue returns.
func (s *Store) PutValue(ctx context.Context, now kadt.Time, from peer.ID, key string, data []byte) error {
	if err := s.checkValue(from, key, data); err != nil {
		return err
	}
	v := &value{kadt.Record{Key: key, Value: data, Received: now}, from}
	return s.write(ctx, true, func(tx *transaction) error {
		old, err := tx.value(key)
		if err != nil {
			return err
		}
		if old != nil && s.outranks(now, old, v) {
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
func (s *Store) AdoptValue(ctx context.Context, now kadt.Time, key string, held, later []byte) error {
	v := &value{kadt.Record{Key: key, Value: later, Received: now}, s.params.Self}
	return s.write(ctx, true, func(tx *transaction) error {
		old, err := tx.value(key)
		if err != nil || old == nil || !bytes.Equal(old.Value, held) || s.outranks(now, old, v) {
			return err
		}
		item, err := s.Kept(kadt.KeyOf(key))
		if err != nil {
			return err
		}
		unpublished := item != nil && item.Value != nil && item.Holders == 0
		if unpublished && !s.params.Validators.prefers(key, later, item.Value) {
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
	tx.entries[tx.store.pathOf(valueFolder, kadt.KeyOf(v.Key))] = v.encode()
}

// outranks reports whether the old value is better, and still counts.
func (s *Store) outranks(now kadt.Time, old, v *value) bool {
	rules := s.params.Validators
	return !s.expiredValue(now, old) && !bytes.Equal(old.Value, v.Value) &&
		rules.prefers(v.Key, old.Value, v.Value) && rules.Validate(v.Key, old.Value) == nil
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
		s.book(v.from, v.usage(+1))
	}
	return err
}

// pruneValue returns what is left of an entry after expiry. With a transaction
// it books the difference.
func (s *Store) pruneValue(tx *transaction, now kadt.Time, entry []byte) ([]byte, error) {
	v, err := decodeValue(entry)
	if err != nil || !s.expiredValue(now, v) {
		return entry, err
	}
	if tx != nil {
		tx.book(v.from, v.usage(-1))
	}
	return nil, nil
}
