// Package keylist reads lists of CIDs as IPFS's tools, gateways and spreadsheets write them.
//
// A list is read whole before any of it is used, so one with a bad line changes nothing. What
// is passed over is counted, and [List.Notes] says so.
package keylist

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"iter"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// MaxKeys bounds a list, which takes about 50 bytes of memory for each.
const MaxKeys = 50_000_000

// List gathers keys from any number of sources.
type List struct {
	// TakesNames lets it have IPNS names, which go to Names.
	TakesNames bool
	Names      []peer.ID
	// Progress, if set, is told the count after each key.
	Progress func(keys int)

	// hashes has each multihash after a byte with its length, and places finds them there.
	hashes []byte
	places []place
	sorted bool

	headings, totals, entries, comments, others, identities, paths tally
}

type place struct {
	head   uint64
	offset uint32
}

// tally counts things that were passed over, and keeps where the first was.
type tally struct {
	count int
	first string
}

func (t *tally) add(where func() string) {
	if t.count == 0 {
		t.first = where()
	}
	t.count++
}

func (l *List) add(hash multihash.Multihash) error {
	// A multihash is the same key in every swarm.
	if err := record.CheckProviderKey(kadt.LAN(), string(hash)); err != nil {
		return err
	}
	if len(l.places) == MaxKeys {
		return fmt.Errorf("the list is over the limit of %d keys: split it", MaxKeys)
	}
	l.places = append(l.places, place{kadt.KeyOf(string(hash)).Head(), uint32(len(l.hashes))})
	l.hashes, l.sorted = append(binary.AppendUvarint(l.hashes, uint64(len(hash))), hash...), false
	if l.Progress != nil {
		l.Progress(len(l.places))
	}
	return nil
}

func (l *List) at(p place) multihash.Multihash {
	rest := l.hashes[p.offset:]
	return rest[1 : 1+rest[0] : 1+rest[0]]
}

func (l *List) sort() {
	if l.sorted {
		return
	}
	compare := func(a, b place) int {
		if a.head != b.head {
			return cmp.Compare(a.head, b.head)
		}
		return slices.Compare(l.at(a), l.at(b))
	}
	slices.SortFunc(l.places, compare)
	l.places, l.sorted = slices.CompactFunc(l.places, func(a, b place) bool { return compare(a, b) == 0 }), true
}

// Len counts the different keys.
func (l *List) Len() int {
	l.sort()
	return len(l.places)
}

// Keys yields each key once, in the order of the keyspace. A node takes them quickest so.
func (l *List) Keys() iter.Seq2[multihash.Multihash, error] {
	l.sort()
	return func(yield func(multihash.Multihash, error) bool) {
		for _, p := range l.places {
			if !yield(l.at(p), nil) {
				return
			}
		}
	}
}

// Notes says in sentences what the sources had besides keys.
func (l *List) Notes() (notes []string) {
	for _, n := range []struct {
		tally
		format, noun string
	}{
		{l.headings, "Passed over %s of title, header or label, from %s.", "line"},
		{l.totals, "Passed over %s of totals, from %s.", "line"},
		{l.entries, "Passed over %s without a CID, from %s.", "entry"},
		{l.comments, "Passed over %s with a CID in a comment, from %s.", "line"},
		{l.others, "Passed over %s where a file's or a peer's name stands, from %s.", "CID"},
		{l.identities, "Took %s for content, from %s. `kadenza put --keep` keeps a name.", "peer ID or IPNS name"},
		{l.paths, "Took only the root's CID of %s into a folder, from %s. `ipfs resolve` gives the file's own.", "path"},
	} {
		if n.count > 0 {
			notes = append(notes, fmt.Sprintf(n.format, words.Count(n.count, n.noun), n.first))
		}
	}
	return notes
}
