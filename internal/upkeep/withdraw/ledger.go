package withdraw

import (
	"cmp"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// maxPerPage bounds the holders of one page, which makes 32,768 in all. The first to expire makes room.
const maxPerPage = 128

// ledger knows which servers may hold a provider record of ours, however the swarm has changed since. It
// would be too much to list them for each key. So it has one radius for each server, within which lie all keys
// that this was sent.
type ledger struct {
	// pages is by the first byte of a holder's key, and nil until there is one.
	pages *[256][]kadt.Holder
	// unsaved has the numbers of the pages that have changed.
	unsaved []byte
}

// find returns the page of a server, and its place there or -1.
func (l *ledger) find(key kadt.Key) (page *[]kadt.Holder, i int) {
	if l.pages == nil {
		l.pages = new([256][]kadt.Holder)
	}
	page = &l.pages[key[0]]
	return page, slices.IndexFunc(*page, func(h kadt.Holder) bool { return h.Peer.Key() == key })
}

// add widens a server's entry to cover another, and reports whether that has changed it.
func (l *ledger) add(now kadt.Time, h kadt.Holder) (changed bool) {
	page, i := l.find(h.Peer.Key())
	if i < 0 || now >= (*page)[i].Until {
		*page = slices.DeleteFunc(*page, func(other kadt.Holder) bool { return now >= other.Until })
		if len(*page) >= maxPerPage {
			slices.SortStableFunc(*page, func(a, b kadt.Holder) int { return cmp.Compare(b.Until, a.Until) })
			*page = (*page)[:maxPerPage-1]
		}
		*page = append(*page, h)
		return true
	}
	old := &(*page)[i]
	changed = h.Radius > old.Radius || h.Until > old.Until || !old.Peer.Covers(h.Peer)
	*old = kadt.Holder{Peer: h.Peer, Radius: max(h.Radius, old.Radius), Until: max(h.Until, old.Until)}
	return changed
}

func (l *ledger) touch(key kadt.Key) {
	if !slices.Contains(l.unsaved, key[0]) {
		l.unsaved = append(l.unsaved, key[0])
	}
}

func (l *ledger) save(out []kadt.Command) []kadt.Command {
	for _, n := range l.unsaved {
		out = append(out, kadt.Command{Kind: kadt.SaveLedger, Page: &kadt.Page{From: uint64(n) << 56, Ledger: slices.Clone(l.pages[n])}})
	}
	l.unsaved = l.unsaved[:0]
	return out
}
