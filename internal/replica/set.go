package replica

import (
	"cmp"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Set is the records that one machine has under way. It hands each event to its record.
type Set struct {
	// records is in order of arrival, and so of their tags' indices. last is the last of those.
	records []*Record
	last    int
	// judging is the record whose Judge is out, or nil.
	judging *Record
	// counts has the records' exchanges by state.
	counts [Early + 1]int
}

// Add takes a record that has sent nothing yet.
func (s *Set) Add(record Record) *Record {
	s.last++
	record.set, record.question.Tag.Index = s, s.last
	s.records = append(s.records, &record)
	return &record
}

// Remove forgets a record that is not busy.
func (s *Set) Remove(r *Record) {
	s.records = slices.DeleteFunc(s.records, func(other *Record) bool { return other == r })
}

// Step takes any event, and returns the record that it is about, or nil.
func (s *Set) Step(now kadt.Time, ev *kadt.Event, out []kadt.Command) (*Record, []kadt.Command) {
	var r *Record
	byIndex := func(r *Record, index int) int { return cmp.Compare(r.question.Tag.Index, index) }
	if i, found := slices.BinarySearchFunc(s.records, ev.Tag().Index, byIndex); found && s.records[i].Take(now, ev) != nil {
		r = s.records[i]
	}
	switch {
	case ev.Kind == kadt.Judged && s.judging != nil:
		r, s.judging = s.judging, nil
		r.Judged(ev.Verdict)
	case r == nil || !r.Unjudged() || s.judging != nil:
		return r, out
	}
	// A verdict does not say what it is about, so one record at a time is judged.
	if i := slices.IndexFunc(s.records, (*Record).Unjudged); i >= 0 {
		s.judging = s.records[i]
		out = s.judging.Judge(out)
	}
	return r, out
}

// Awaited reports whether a verdict is to come, or the outcome of a request that is not slow.
func (s *Set) Awaited() bool { return s.judging != nil || s.counts[Awaited] > 0 }

// Busy reports whether anything at all is to come.
func (s *Set) Busy() bool { return s.Awaited() || s.counts[Slow] > 0 }
