package query

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// A lookup may begin with peers from the cache, which saves it the way to its key. But whoever
// filled the cache could then lead it among peers of their own, which name only each other.
// So those peers are hearsay, and so are all that they name, until the table vouches for them:
// a peer of the table does, and so does any peer that one has vouched for.
//
// Beside the cached peers, the lookup asks the β closest that are vouched for. Their replies
// lead to the key as those of any lookup do. If the cache is right they name the peers that
// have been asked already, and nothing is lost but a few requests.

// origin says how a candidate came to be known.
type origin uint8

const (
	fromTable origin = iota
	fromReferral
	fromHearsay
)

// passedOn returns the origin of the peers that a candidate of origin o names.
func (o origin) passedOn() origin { return max(o, fromReferral) }

// Coverage says how much of an operation's neighbourhood [Setting.Cached] has.
type Coverage uint8

// The degrees of coverage.
const (
	// Thin may lack most of the closest servers.
	Thin Coverage = iota
	// Dense is likely to have them, so the operation asks them all at once.
	Dense
	// Surveyed has them from a survey, which has come to each from the table.
	Surveyed
)

// checked reports whether the path from the table has confirmed the front, or has come to its end.
func (l *lookup) checked() bool {
	if l.hearsay == 0 {
		return true
	}
	var seedsAnswered, seedsAsked, inFront int
	front := len(l.front())
	for i := range l.candidates.all {
		c := &l.candidates.all[i]
		if c.origin == fromTable && c.replied {
			seedsAnswered++
		}
		if c.origin == fromTable && c.state == asked {
			seedsAsked++
		}
		if i < front && c.origin != fromHearsay && c.state == answered {
			inFront++
		}
	}
	// The quickest peer of the table may be the one that has filled the cache.
	if seedsAnswered < l.beta() && seedsAsked > 0 {
		return false
	}
	atItsEnd := l.pendingVoucher(waiting) == nil && l.pendingVoucher(asked) == nil
	return inFront >= l.beta() || atItsEnd
}

// pendingVoucher returns one of the β closest viable candidates that are no hearsay, if it is
// in state s.
func (l *lookup) pendingVoucher(s state) *candidate {
	for i, seen := 0, 0; i < len(l.candidates.all) && seen < l.beta(); i++ {
		c := &l.candidates.all[i]
		if c.origin == fromHearsay || !c.state.viable() {
			continue
		}
		if c.state == s {
			return c
		}
		seen++
	}
	return nil
}

// takesHearsay reports whether the lookup still has room for it, and has not been let down too
// often. Both bounds are a share of its shortlist, so that a flood of names can neither fill that nor keep the lookup dialling.
func (l *lookup) takesHearsay() bool {
	return l.hearsay < l.candidates.capacity()/2 && !l.tooManyFalseEntries()
}

func (l *lookup) tooManyFalseEntries() bool {
	return l.failedFromCache >= l.candidates.capacity()/candidatesPerPlace
}

// addCached makes the cached peers candidates.
func (w *walk) addCached() {
	s, l := &w.setting, &w.paths[0].lookup
	// Paths that all began in one cache would not be disjoint.
	if w.disjoint() {
		return
	}
	for _, p := range s.Cached {
		if usable := w.rules.One(p); usable != nil {
			l.learn([]*kadt.Peer{usable}, 1, fromHearsay)
		}
	}
	l.setCovered(len(s.Cached) > 0 && s.Coverage >= Dense)
}

// covered reports whether the walk has begun among the closest peers.
func (w *walk) covered() bool { return w.paths[0].lookup.covered }

// checked reports whether hearsay can no longer be leading the walk astray.
func (w *walk) checked() bool { return w.paths[0].lookup.checked() }

// trusts reports whether a peer that has answered is as good as one that the table has led to.
func (w *walk) trusts(p *kadt.Peer) bool {
	c := w.asked(p)
	if c == nil || c.origin != fromHearsay {
		return true
	}
	listed := func(other *kadt.Peer) bool { return sameKey(other.Key(), p.Key()) }
	return w.setting.Coverage == Surveyed && slices.ContainsFunc(w.setting.Cached, listed)
}
