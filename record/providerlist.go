package record

import (
	"cmp"
	"slices"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// providerList is the providers of one key while an announcement changes them. It reads
// only the entries that it needs, and leaves the transaction alone until it is saved.
type providerList struct {
	tx   *transaction
	key  kadt.Key
	path datastore.Key
	now  kadt.Time

	fresh    []announcement
	overflow overflow
	// changed holds the parts of the overflow that have changed, by number.
	changed map[int][]announcement
	// dropped lists the providers that have expired or been pushed out.
	dropped []peer.ID
	// err is the first failure to read.
	err error
}

// providerList returns that of a key which is about to get an announcement, or its withdrawal.
func (tx *transaction) providerList(key kadt.Key, next announcement) providerList {
	s := tx.store
	l := providerList{tx: tx, key: key, path: s.pathOf(providersFolder, key), now: next.at, overflow: tx.overflow(key)}
	_, changed := tx.entries[l.path]
	sender := s.accounts[peer.ID(next.id)]
	switch sole, held := s.provided[headOf(key)]; {
	case !changed && !held:
	case !changed && sender != nil && sender.number == sole && sender.stamp <= next.stamp:
		l.fresh = []announcement{{id: next.id}} // all else of it is about to be replaced
	default:
		l.fresh = l.read(l.path)
	}
	return l
}

// read takes a damaged entry for an empty one.
func (l *providerList) read(path datastore.Key) []announcement {
	entry, err := l.tx.get(path)
	l.err = cmp.Or(l.err, err)
	all, _ := appendAnnouncements(nil, entry)
	return all
}

func (l *providerList) part(n int) []announcement {
	part, changed := l.changed[n]
	if changed || l.overflow[n].count == 0 {
		return part
	}
	return l.read(l.tx.store.partPath(l.key, n))
}

func (l *providerList) setPart(n int, part []announcement) {
	if l.changed == nil {
		l.changed = map[int][]announcement{}
	}
	l.changed[n], l.overflow[n] = part, summarize(part)
}

// remove takes a provider out, and returns its announcement if it was there.
func (l *providerList) remove(id []byte) (removed announcement, found bool) {
	l.fresh, removed, found = without(l.fresh, id)
	if found || l.overflow.count() == 0 {
		return removed, found
	}
	n := partOf(id)
	part, removed, found := without(l.part(n), id)
	if found {
		l.setPart(n, part)
	}
	return removed, found
}

// push makes an announcement the freshest, and moves the others down.
func (l *providerList) push(a announcement) {
	s := l.tx.store
	limit := cmp.Or(s.params.Config.MaxProvidersPerKey, kadt.DefaultConfig().MaxProvidersPerKey)
	l.fresh = slices.Insert(l.fresh, 0, a)
	for last := len(l.fresh) - 1; last > 0; last-- {
		oldest := l.fresh[last]
		switch {
		case s.expiredProvider(l.now, oldest):
			l.dropped = append(l.dropped, peer.ID(oldest.id))
		case last >= min(freshProviders, limit):
			n := partOf(oldest.id)
			l.setPart(n, slices.Insert(l.part(n), 0, oldest))
		default:
			continue
		}
		l.fresh = slices.Delete(l.fresh, last, last+1)
	}
	for len(l.fresh)+l.overflow.count() > limit {
		l.dropOldest()
	}
}

func (l *providerList) dropOldest() {
	n := l.overflow.oldest()
	part := l.part(n)
	if last := len(part) - 1; last >= 0 { // or else it has been damaged since it was counted
		l.dropped, part = append(l.dropped, peer.ID(part[last].id)), part[:last]
	}
	l.setPart(n, part)
}

func (l *providerList) save() {
	tx := l.tx
	for _, id := range l.dropped {
		tx.book(id, usage{providers: -1})
	}
	tx.entries[l.path] = encodeAnnouncements(l.fresh)
	tx.indexed, tx.changed = append(tx.indexed, indexChange{headOf(l.key), l.fresh}), append(tx.changed, l.key)
	for n, part := range l.changed {
		tx.entries[tx.store.partPath(l.key, n)] = encodeAnnouncements(part)
	}
	if l.changed != nil {
		tx.setOverflow(l.key, l.overflow)
	}
}
