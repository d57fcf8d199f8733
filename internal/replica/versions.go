package replica

import (
	"cmp"
	"crypto/sha256"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// versions is the distinct values that have been seen under a key. Each is judged once, outside
// the core.
//
// A validator may rank several equal. The one with the greatest stamp is then the latest. Other
// implementations drop the stamp and keep whichever came last, and a write that succeeded has reached
// a majority. So it is put to a vote of the servers: a copy with a stamp votes for the greatest stamp,
// and one without for itself. Our own copy shows its stamp, and has no vote.
type versions struct {
	// all is in order of arrival, and the first judged have a verdict. A version's number is its
	// place there, counted from 1.
	all     []version
	judged  int
	judging bool
	// since, if set, keeps the copies of other versions than ours from counting among equals if
	// their servers took them before it.
	since kadt.Time
	// ownBegan is when the life of our own copy did, or zero.
	ownBegan kadt.Time
}

type version struct {
	digest [sha256.Size]byte
	// record is nil once the version is known not to be among the best.
	record *kadt.Record
	// own says that our own store has it.
	own, valid bool
	// written is when its life began, by the latest of the copies that say so, or zero.
	written kadt.Time
	// stamp is the greatest of its copies', or zero.
	stamp uint64
	// extra has the unknown fields of the first copy that had any.
	extra string
}

// addOwn adds our own copy, before any other. One that is trusted needs no verdict.
func (vs *versions) addOwn(record *kadt.Record, trusted bool) {
	own := version{digest: Digest(record.Value), record: record, own: true, valid: trusted, written: record.Received, stamp: record.Stamp}
	own.extra = record.Extra
	vs.all = append(vs.all, own)
	vs.ownBegan = record.Received
	if trusted {
		vs.judged = 1
	}
}

// number returns that of a record's version, which it adds if it is new.
func (vs *versions) number(record *kadt.Record) int {
	digest := Digest(record.Value)
	if i := slices.IndexFunc(vs.all, func(v version) bool { return v.digest == digest }); i >= 0 {
		return i + 1
	}
	vs.all = append(vs.all, version{digest: digest, record: record})
	return len(vs.all)
}

// Unjudged reports whether some version has no verdict yet.
func (r *Record) Unjudged() bool { return r.judged < len(r.all) }

// Judge asks about the next such version. Each verdict may change the best, so they go one at a time.
func (r *Record) Judge(out []kadt.Command) []kadt.Command {
	if r.judging || !r.Unjudged() {
		return out
	}
	r.judging = true
	return append(out, kadt.Command{Kind: kadt.Judge, Record: r.all[r.judged].record, Best: r.Latest()})
}

// Judged takes the answer to [Record.Judge], and reports whether that version beats all others.
func (r *Record) Judged(verdict kadt.Verdict) (better bool) {
	if !r.judging {
		return false
	}
	v := &r.all[r.judged]
	v.valid = verdict != kadt.Invalid
	better = v.valid && (verdict == kadt.Better || r.latest() == 0)
	switch {
	case better:
		for i := range r.judged {
			r.all[i].record = nil
		}
	case verdict != kadt.Tied:
		v.record = nil
	}
	r.judging = false
	r.judged++
	return better
}

// latest returns the number of the best version that has been judged, or zero.
func (r *Record) latest() (latest int) {
	for i := range r.judged {
		if r.all[i].record != nil && (latest == 0 || r.outvotes(i+1, latest)) {
			latest = i + 1
		}
	}
	return latest
}

// outvotes reports whether more servers hold one version than another or, if as many do, one of
// them took it last.
func (r *Record) outvotes(a, b int) bool {
	votesA, lastA := r.tally(a)
	votesB, lastB := r.tally(b)
	return votesA > votesB || (votesA == votesB && votesA > 0 && lastA > lastB)
}

func (r *Record) tally(number int) (votes int, last kadt.Time) {
	for i := range r.copies {
		if c := &r.copies[i]; c.votes && r.choice(c) == number {
			votes, last = votes+1, max(last, c.began)
		}
	}
	return votes, last
}

// choice returns the number of the version that a copy speaks for, or zero if it is not among the best.
func (r *Record) choice(c *Copy) int {
	if c.shown == 0 || c.shown > r.judged || r.all[c.shown-1].record == nil {
		return 0
	}
	if c.stamp == 0 {
		return c.shown
	}
	return r.lastStamped(c.shown)
}

// lastStamped returns the number of the best version with the greatest stamp, which is the given one
// unless another's is greater.
func (r *Record) lastStamped(number int) int {
	for i := range r.judged {
		if r.all[i].record != nil && r.all[i].stamp > r.all[number-1].stamp {
			number = i + 1
		}
	}
	return number
}

// Stamp returns that of the latest version. It is zero if the vote has gone against the stamps,
// since that version has then been written again without one.
func (r *Record) Stamp() uint64 {
	if latest := r.latest(); r.lastStamped(latest) == latest {
		return r.all[latest-1].stamp
	}
	return 0
}

// Latest returns the best version that has been judged, or nil.
func (r *Record) Latest() *kadt.Record {
	if latest := r.latest(); latest != 0 {
		return r.all[latest-1].record
	}
	return nil
}

// Written returns when the life of that version began, or zero if nobody has said.
func (r *Record) Written() kadt.Time { return r.all[r.latest()-1].written }

// Extra returns the unknown fields of that version.
func (r *Record) Extra() string { return r.all[r.latest()-1].extra }

// Superseded reports whether that version is another than our own.
func (r *Record) Superseded() bool { return !r.all[r.latest()-1].own }

// Votes counts the servers that have shown that version.
func (r *Record) Votes() int {
	votes, _ := r.tally(r.latest())
	return votes
}

// Contested reports whether the servers' copies speak for several versions.
func (r *Record) Contested() bool {
	first := 0
	for i := range r.copies {
		choice := r.choice(&r.copies[i])
		first = cmp.Or(first, choice)
		if choice != 0 && choice != first {
			return true
		}
	}
	return false
}

// ValidCopies counts the copies of all valid versions, our own among them.
func (r *Record) ValidCopies() (n int) {
	if len(r.all) > 0 && r.all[0].own && r.all[0].valid {
		n++
	}
	for i := range r.copies {
		if shown := r.copies[i].shown; shown != 0 && r.all[shown-1].valid {
			n++
		}
	}
	return n
}

// Digest tells values apart without keeping them.
func Digest(value []byte) [sha256.Size]byte { return sha256.Sum256(value) }
