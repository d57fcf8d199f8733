package replica

import (
	"crypto/sha256"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// versions is the distinct values that have been seen under a key. Each is judged once, outside
// the core.
//
// A validator may rank several equal. Servers then keep whichever came last, and a write that
// succeeded has reached a majority. So among equals the one that most servers hold is the latest,
// and our own copy has no say.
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
}

// addOwn adds our own copy, before any other. One that is trusted needs no verdict.
func (vs *versions) addOwn(record *kadt.Record, trusted bool) {
	vs.all = append(vs.all, version{digest: Digest(record.Value), record: record, own: true, valid: trusted, written: record.Received})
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
		if c := &r.copies[i]; c.shown == number && c.votes {
			votes, last = votes+1, max(last, c.began)
		}
	}
	return votes, last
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

// Superseded reports whether that version is another than our own.
func (r *Record) Superseded() bool { return !r.all[r.latest()-1].own }

// Votes counts the servers that have shown that version.
func (r *Record) Votes() int {
	votes, _ := r.tally(r.latest())
	return votes
}

// Contested reports whether servers hold several versions that rank best.
func (r *Record) Contested() bool {
	best := 0
	for i := range r.judged {
		if r.all[i].record != nil && slices.ContainsFunc(r.copies, func(c Copy) bool { return c.shown == i+1 }) {
			best++
		}
	}
	return best > 1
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
