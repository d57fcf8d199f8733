package record

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"

	"github.com/ipfs/go-datastore"

	"github.com/kadenza-dht/kadenza/kadt"
)

// The keys that this node takes back stay in the datastore until their holders have confirmed that, so that
// a restart goes on with them. Each call makes one entry, which is a withdrawal, and has a number.

func (s *Store) withdrawalPath(job int) datastore.Key {
	return s.path(withdrawalFolder + strconv.Itoa(job))
}

// BeginWithdrawal stops providing items, which are sorted and distinct, and stores their withdrawal. Unless it
// is to take all, it takes those that the node is known to have provided. It returns the page for a
// [kadt.Withdrawn] event, or nil if there are none. That is on disk when it returns.
func (s *Store) BeginWithdrawal(ctx context.Context, now kadt.Time, items []kadt.Item, all bool) (*kadt.Page, error) {
	var page *kadt.Page
	err := s.write(ctx, synced, func(tx *transaction) (err error) {
		page, err = tx.beginWithdrawal(now, items, all)
		return err
	})
	if err != nil {
		return nil, err
	}
	return page, nil
}

func (tx *transaction) beginWithdrawal(now kadt.Time, items []kadt.Item, all bool) (*kadt.Page, error) {
	s, keys := tx.store, make([]kadt.Key, len(items))
	for i := range items {
		keys[i] = items[i].Target.Key
	}
	own, err := tx.prepareRemoval(now, s.params.Self, uint64(now), keys)
	if err != nil {
		return nil, err
	}
	page, recorded := &kadt.Page{}, own.lists
	keys = keys[:0]
	err = s.edit(tx, items, notMarking, func(old *kadt.Item, item kadt.Item) *kadt.Item {
		kept, hasRecord := old != nil && old.Value == nil, len(recorded) > 0 && recorded[0].key == item.Target.Key
		if hasRecord {
			recorded = recorded[1:]
		}
		if all || kept || hasRecord {
			page.Items, keys = append(page.Items, kadt.Item{Target: item.Target}), append(keys, item.Target.Key)
		}
		if kept {
			return nil
		}
		return old
	})
	if err != nil || len(keys) == 0 {
		return nil, err
	}
	own.apply(keys)
	s.lastWithdrawal++
	page.Job = s.lastWithdrawal
	entry := appendTime(nil, now)
	for _, item := range page.Items {
		entry = appendField(entry, item.Target.Preimage)
	}
	tx.entries[s.withdrawalPath(page.Job)] = seal(entry)
	return page, nil
}

// LoadWithdrawal carries out a [kadt.LoadWithdrawal] command. A withdrawal has no items left once its records
// have expired, or if it is damaged.
func (s *Store) LoadWithdrawal(now kadt.Time, job int) (*kadt.Page, error) {
	page := &kadt.Page{Job: job}
	entry, err := s.get(s.withdrawalPath(job))
	r := unseal(entry)
	if now.Sub(r.time()) >= s.params.Config.ProviderLifetime {
		return page, err
	}
	for r.more() && err == nil {
		target, again := kadt.NewTarget(string(r.field())), false
		err = s.visitProviders(now, target.Key, nil, func(p *kadt.Peer, _ announcement) { again = again || p.ID() == s.params.Self })
		if !again {
			page.Items = append(page.Items, kadt.Item{Target: target})
		}
	}
	return page, err
}

// EndWithdrawal carries out a [kadt.EndWithdrawal] command.
func (s *Store) EndWithdrawal(ctx context.Context, job int) error {
	return s.write(ctx, gathered, func(tx *transaction) error {
		tx.entries[s.withdrawalPath(job)] = nil
		return nil
	})
}

func (s *Store) loadWithdrawal(path datastore.Key, entry []byte) error {
	job, err := strconv.Atoi(nameOf(path))
	if err != nil {
		return errCorrupt
	}
	s.lastWithdrawal = max(s.lastWithdrawal, job)
	s.unfinished = append(s.unfinished, job)
	return unseal(entry).err
}

// Withdrawals returns the events that tell a new core of the withdrawals that were under way, and of the ledger.
func (s *Store) Withdrawals() (events []kadt.Event, err error) {
	err = s.scan(ledgerFolder, func(_ datastore.Key, entry []byte) error {
		r := unseal(entry)
		page := &kadt.Page{From: uint64(r.time())}
		for r.more() {
			page.Ledger = append(page.Ledger, kadt.Holder{Peer: r.peer(), Radius: r.number(), Until: r.time()})
		}
		if r.err == nil {
			events = append(events, kadt.Event{Kind: kadt.LedgerRestored, Page: page})
		}
		return r.err
	})
	slices.SortFunc(events, func(a, b kadt.Event) int { return cmp.Compare(a.Page.From, b.Page.From) })
	for _, job := range slices.Sorted(slices.Values(s.unfinished)) {
		events = append(events, kadt.Event{Kind: kadt.Withdrawn, Page: &kadt.Page{Job: job}})
	}
	return events, err
}

// SaveLedger carries out a [kadt.SaveLedger] command.
func (s *Store) SaveLedger(ctx context.Context, page *kadt.Page) error {
	var entry []byte
	if len(page.Ledger) > 0 {
		entry = binary.BigEndian.AppendUint64(nil, page.From)
		for _, h := range page.Ledger {
			entry = appendTime(binary.AppendUvarint(appendPeer(entry, h.Peer), h.Radius), h.Until)
		}
		entry = seal(entry)
	}
	return s.write(ctx, gathered, func(tx *transaction) error {
		tx.entries[s.path(fmt.Sprintf("%s%02x", ledgerFolder, page.From>>56))] = entry
		return nil
	})
}
