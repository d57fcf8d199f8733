package routing

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// A server behind NAT answers on the connections that it opens, and nobody to whom we pass it on can
// reach it. So one that has come to us is dialled back before it gets a seat. Only a table that has no
// other live peer seats it regardless, since it is better than none.

const (
	// maxUndialable bounds the servers that are remembered to have failed.
	maxUndialable = 256
	// The failure may have been ours, so such a server gets another try when it next asks us
	// something: after firstRedial, and then ever more rarely, down to once in a refresh interval.
	firstRedial = 15 * time.Second
)

// undialablePeers is the servers that have failed, oldest first.
type undialablePeers []undialable

type undialable struct {
	// peer has the addresses that were tried.
	peer  *kadt.Peer
	tries backoff.Gate
}

func (u undialablePeers) index(key kadt.Key) int {
	return slices.IndexFunc(u, func(entry undialable) bool { return entry.peer.Key() == key })
}

func (u undialablePeers) keys() (keys []kadt.Key) {
	for _, entry := range u {
		keys = append(keys, entry.peer.Key())
	}
	return keys
}

// Consult is for package core. It makes the admission dial back those that the book says have come to us.
func (a *Admission) Consult(book *peers.Book) { a.book = book }

func (a *Admission) inDoubt(p *kadt.Peer) bool { return a.book != nil && a.book.InDoubt(p.Key()) }

func (a *Admission) knownUndialable(p *kadt.Peer) bool {
	return a.table.undialable.index(p.Key()) >= 0 && !a.book.Dialable(p.Key())
}

// hasHungUp reports whether the book has forgotten who opened the connection to a server.
func (a *Admission) hasHungUp(p *kadt.Peer) bool {
	return a.book != nil && a.book.DialsBack && a.book.Unconnected(p)
}

// reconsider takes the news of a server that may have earlier news against it, or in its favour.
func (a *Admission) reconsider(now kadt.Time, p *kadt.Peer, inDoubt bool, out []kadt.Command) []kadt.Command {
	if !inDoubt {
		a.table.setDialable(p.Key())
		return out
	}
	if b := a.table.bucketOf(p.Key()); b != nil {
		b.dropReplacement(p.Key()) // it would take a seat unchecked
	}
	if a.table.undialable.index(p.Key()) < 0 {
		return out
	}
	a.book.Cache.Forget(p)         // which has taken its answer for a sign that it can be used
	return a.dialBack(now, p, out) // with or without a seat to give, since we tell it that it has failed
}

// prove takes the news of a seated server.
func (a *Admission) prove(now kadt.Time, p *kadt.Peer, out []kadt.Command) []kadt.Command {
	e := a.table.entry(p.Key())
	e.proven = e.proven || !a.inDoubt(p)
	if e.proven {
		return out
	}
	return a.dialBack(now, p, out)
}

// dialBack tries a server's addresses, unless that is under way or they have failed of late.
func (a *Admission) dialBack(now kadt.Time, p *kadt.Peer, out []kadt.Command) []kadt.Command {
	failed := a.table.undialable
	i := failed.index(p.Key())
	tooSoon := i >= 0 && failed[i].peer.Covers(p) && now < failed[i].tries.Opens()
	if tooSoon || a.dialingAt(p.Key()) >= 0 || len(a.dialing) == maxChecks {
		return out
	}
	a.dialing = append(a.dialing, p)
	return append(out, kadt.Command{Kind: kadt.Send, Peer: p, DialBack: true})
}

func (a *Admission) dialingAt(key kadt.Key) int {
	return slices.IndexFunc(a.dialing, func(p *kadt.Peer) bool { return p.Key() == key })
}

// dialedBack takes the outcome.
func (a *Admission) dialedBack(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	t, key := a.table, ev.Peer.Key()
	i := a.dialingAt(key)
	if i < 0 {
		return out
	}
	tried := a.dialing[i]
	a.dialing = slices.Delete(a.dialing, i, i+1)
	if identified, connected := a.book.Server(key); connected && !identified.Peer.Covers(tried) {
		return a.identified(now, identified, out) // it has moved meanwhile
	}
	if ev.Kind == kadt.Failed && ev.Cause == kadt.Barred {
		return a.failed(now, ev, out)
	}
	if ev.Kind == kadt.Failed && ev.Cause.IsLocal() {
		// A host without room for the dial would otherwise seat nobody. The next answer brings another try.
		if t.entry(key) != nil || t.undialable.index(key) >= 0 {
			return out
		}
		return a.askIfRoom(ev.Peer, out)
	}
	if ev.Kind == kadt.Replied {
		t.setDialable(key)
		a.book.DialedBack(key)
		if e := t.entry(key); e != nil {
			e.proven = true
			return a.evictUndialable(out)
		}
		return a.askIfRoom(ev.Peer, out)
	}
	entry := undialable{}
	if i := t.undialable.index(key); i >= 0 {
		entry = t.undialable[i]
		t.setDialable(key)
	}
	entry.peer = ev.Peer
	entry.tries.Pass(now, backoff.Policy{First: firstRedial, Most: t.cfg.RefreshInterval / 2, Factor: 4})
	t.undialable, t.snapshot = append(t.undialable[max(len(t.undialable)-maxUndialable+1, 0):], entry), nil
	a.refused[refusedUndialable]++
	a.book.Cache.Forget(ev.Peer)
	return a.evictUndialable(out)
}

func (a *Admission) askIfRoom(p *kadt.Peer, out []kadt.Command) []kadt.Command {
	if a.table.Live() > 0 && a.table.room(p, true) != accepted {
		return out
	}
	return a.ask(p, true, out)
}

func (t *Table) setDialable(key kadt.Key) {
	if i := t.undialable.index(key); i >= 0 {
		t.undialable, t.snapshot = slices.Delete(t.undialable, i, i+1), nil
	}
}

// evictUndialable takes the seats of those that have failed, but for the table's last live peer.
func (a *Admission) evictUndialable(out []kadt.Command) []kadt.Command {
	for _, failed := range a.table.undialable {
		if a.table.Live() > 1 && a.table.entry(failed.peer.Key()) != nil {
			a.book.Cache.Forget(failed.peer)
			out = a.table.evict(failed.peer, out)
		}
	}
	return out
}
