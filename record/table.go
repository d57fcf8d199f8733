package record

import (
	"context"

	"github.com/kadenza-dht/kadenza/kadt"
)

// SaveTable replaces the saved routing table.
func (s *Store) SaveTable(ctx context.Context, peers []*kadt.Peer) error {
	const usualPeerBytes = 50
	entry := make([]byte, 0, usualPeerBytes*len(peers))
	for _, p := range peers {
		entry = appendPeer(entry, p)
	}
	return s.write(ctx, synced, func(tx *transaction) error {
		tx.entries[s.path(tableEntry)] = seal(entry)
		return nil
	})
}

// Table returns the saved routing table. A damaged one is reported, and empty.
func (s *Store) Table() ([]*kadt.Peer, error) {
	path := s.path(tableEntry)
	entry, err := s.get(path)
	if entry == nil {
		return nil, err
	}
	var peers []*kadt.Peer
	r := unseal(entry)
	for r.more() {
		peers = append(peers, r.peer())
	}
	if r.err != nil {
		s.damaged(path.String())
		return nil, nil
	}
	return peers, nil
}
