package query

import (
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// When our link goes down in the middle of a lookup, all closer peers look dead, and the far ones
// that answered before would pass for the closest. So a walk waits while the link is in doubt,
// fails if that is down, and asks again once it is back.

// Consult has an operation go by its node's link. One that is driven by hand checks a link of
// its own, if Setting.MaxSilence says so.
func (o *operation) Consult(book *peers.Book) {
	o.walk.book, o.walk.link, o.walk.outages = book, &book.Link, book.Link.Outages()
}

// followLink sees each event before the lookups do.
func (w *walk) followLink(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	w.heard = w.heard || (ev.Kind == kadt.Replied && isAbout(ev, forLookup))
	if w.link == nil {
		return out
	}
	if w.setting.MaxSilence > 0 && w.heard {
		w.link.Note(now, ev, w.link.Moment(), !ev.Late && !ev.KnownDead())
		out = w.link.Step(now, *ev, out)
	}
	if outages := w.link.Outages(); outages != w.outages {
		w.outages = outages
		for i := range w.paths {
			w.paths[i].lookup.askAgain()
		}
	}
	return out
}

// linkState is that of the link if it could mislead the walk, which takes both answers and silence.
func (w *walk) linkState() peers.LinkState {
	if w.link == nil || w.link.State() == peers.LinkUp || !w.heard || w.tally(overdue)+w.tally(failed) == 0 {
		return peers.LinkUp
	}
	return w.link.State()
}
