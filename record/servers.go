package record

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-datastore"

	"github.com/kadenza-dht/kadenza/kadt"
)

// flagListed is the one flag of a saved server.
const flagListed = 1

// SaveServers carries out a [kadt.SaveServers] command.
func (s *Store) SaveServers(ctx context.Context, page *kadt.Page) error {
	entry := appendTime(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, page.From), page.To), page.Before)
	for _, server := range page.Servers {
		entry = appendTime(appendTime(appendTime(appendPeer(entry, server.Peer), server.Named), server.Answered), server.Failed)
		var flags uint64
		if server.Listed {
			flags |= flagListed
		}
		entry = binary.AppendUvarint(binary.AppendUvarint(entry, uint64(server.RoundTrip.Milliseconds())), flags)
	}
	return s.write(ctx, gathered, func(tx *transaction) error {
		tx.entries[s.path(fmt.Sprintf("%s%016x", serversFolder, page.From))] = seal(entry)
		return nil
	})
}

// Servers returns the pages that have been saved, in order. A damaged one is reported, and left out.
func (s *Store) Servers() (pages []*kadt.Page, err error) {
	err = s.scan(serversFolder, func(_ datastore.Key, entry []byte) error {
		r := unseal(entry)
		page := &kadt.Page{From: uint64(r.time()), To: uint64(r.time()), Before: r.time()}
		for r.more() {
			server := kadt.Server{Peer: r.peer(), Named: r.time(), Answered: r.time(), Failed: r.time()}
			server.RoundTrip = time.Duration(r.number()) * time.Millisecond
			server.Listed = r.number()&flagListed != 0
			page.Servers = append(page.Servers, server)
		}
		if r.err == nil {
			pages = append(pages, page)
		}
		return r.err
	})
	slices.SortFunc(pages, func(a, b *kadt.Page) int { return cmp.Compare(a.From, b.From) })
	return pages, err
}
