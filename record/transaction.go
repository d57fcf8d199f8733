package record

import (
	"maps"
	"slices"
	"strconv"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// transaction is a batch under construction. The store's memory changes only
// once it is committed.
type transaction struct {
	store *Store
	// entries has nil for a deletion.
	entries   map[datastore.Key][]byte
	total     usage
	usage     map[peer.ID]usage
	addresses map[peer.ID]address
	// overflows has those that have changed. It is nil until one does.
	overflows map[kadt.Key]overflow
	indexed   []indexChange
	// changed has the keys whose value or providers it changes.
	changed []kadt.Key
	// committed runs under the store's lock.
	committed []func()
}

func (tx *transaction) begin(s *Store) *transaction {
	// Clearing a map costs as much as it has ever held.
	if tx.store == nil || len(tx.entries) > 8 || len(tx.usage) > 8 {
		*tx = transaction{
			store: s, entries: map[datastore.Key][]byte{},
			usage: map[peer.ID]usage{}, addresses: map[peer.ID]address{},
		}
	}
	clear(tx.entries)
	clear(tx.usage)
	clear(tx.addresses)
	tx.changed = tx.changed[:0]
	tx.total, tx.overflows, tx.indexed, tx.committed = usage{}, nil, slices.Delete(tx.indexed, 0, len(tx.indexed)), nil
	return tx
}

func (tx *transaction) get(path datastore.Key) ([]byte, error) {
	if entry, ok := tx.entries[path]; ok {
		return entry, nil
	}
	return tx.store.get(path)
}

// used returns what a peer will have once the transaction is committed.
func (tx *transaction) used(id peer.ID) usage {
	if a := tx.store.accounts[id]; a != nil {
		return a.plus(tx.usage[id])
	}
	return tx.usage[id]
}

// usedByOthers returns the same for all peers but ourselves.
func (tx *transaction) usedByOthers() usage {
	own := tx.used(tx.store.params.Self)
	return tx.store.total.plus(tx.total).plus(usage{-own.providers, -own.values, -own.valueUnits})
}

func (tx *transaction) book(id peer.ID, change usage) {
	tx.usage[id], tx.total = tx.usage[id].plus(change), tx.total.plus(change)
}

// commit takes the transaction as far as a promise says.
func (tx *transaction) commit(p promise) error {
	s := tx.store
	tx.saveAddresses()
	gather := p == gathered && (len(tx.entries) == 0 || s.writer.mayGather(len(s.gathered)+len(tx.entries)))
	if !gather {
		if err := tx.write(p); err != nil {
			return err
		}
	}
	s.mu.Lock()
	tx.remember()
	if gather {
		maps.Copy(s.gathered, tx.entries)
	} else if len(s.gathered) > 0 {
		s.gathered = map[datastore.Key][]byte{}
	}
	s.mu.Unlock()
	for i := 0; i < len(tx.changed) && s.params.Changed != nil; i++ {
		s.params.Changed(tx.changed[i])
	}

	if err := s.life.Err(); err != nil || p != synced {
		return err
	}
	err := s.params.Datastore.Sync(s.life, datastore.NewKey(s.root))
	s.writer.unsynced = s.writer.unsynced && err != nil
	s.writer.failing = err != nil
	return err
}

// write hands the datastore the transaction's entries, and those that have gathered.
func (tx *transaction) write(p promise) error {
	s, w := tx.store, &tx.store.writer
	for path, entry := range s.gathered {
		if _, replaced := tx.entries[path]; !replaced {
			tx.entries[path] = entry
		}
	}
	if len(tx.entries) == 0 {
		return nil
	}
	if w.unversioned {
		tx.entries[s.path(versionEntry)] = []byte(strconv.Itoa(formatVersion))
	}
	err := tx.send()
	w.failing = err != nil
	if err != nil {
		return err
	}
	w.unversioned = false
	if p != synced && !w.unsynced {
		w.unsynced = true
		if s.params.Unsynced != nil {
			s.params.Unsynced()
		}
	}
	return nil
}

// remember brings the store's memory up to date. The caller holds its lock.
func (tx *transaction) remember() {
	s := tx.store
	for id, change := range tx.usage {
		s.book(id, change)
	}
	for id, address := range tx.addresses {
		if a := s.accounts[id]; a != nil {
			a.address = address
		}
	}
	for _, change := range tx.indexed {
		s.index(change.key, change.all)
	}
	for key, o := range tx.overflows {
		s.setOverflow(key, o)
	}
	for _, then := range tx.committed {
		then()
	}
}

func (tx *transaction) send() error {
	s := tx.store
	if err := s.life.Err(); err != nil {
		return err
	}
	var batch datastore.Batch
	to := datastore.Write(s.params.Datastore)
	if len(tx.entries) > 1 {
		var err error
		batch, err = s.params.Datastore.Batch(s.life)
		if err != nil {
			return err
		}
		to = batch
	}
	for path, entry := range tx.entries {
		err := s.life.Err()
		if err == nil && entry == nil {
			err = to.Delete(s.life, path)
		} else if err == nil {
			err = to.Put(s.life, path, entry)
		}
		if err != nil {
			return err
		}
	}
	if batch == nil {
		return nil
	}
	if err := s.life.Err(); err != nil {
		return err
	}
	return batch.Commit(s.life)
}
