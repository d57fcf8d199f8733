package query

import (
	"fmt"

	"github.com/kadenza-dht/kadenza/kadt"
)

// maxInquiries bounds the servers that are asked why they refused a value.
const maxInquiries = 3

// inquiry is the last phase of a PutValue that has failed. A server refuses a value by
// resetting the stream, which gives no reason. So a few of them are asked what they hold,
// and the caller learns if that is a newer version.
type inquiry struct {
	question kadt.Message
	// outstanding counts the questions without an outcome.
	outstanding int
	versions    versions
}

// beginInquiry asks the closest refusers for their value.
func (s *store) beginInquiry(now kadt.Time, out []kadt.Command) []kadt.Command {
	s.inquiry = &inquiry{question: kadt.Message{Type: kadt.GetValue, Key: s.request.Key, Tag: kadt.Tag{Purpose: forInquiry}}}
	s.inquiry.versions.beginWith(s.request.Record, s.walk.setting.Config)
	for _, p := range s.members {
		if w := s.find(p); w != nil && w.refused && s.inquiry.outstanding < maxInquiries {
			s.inquiry.outstanding++
			out = append(out, kadt.NewSend(p, &s.inquiry.question))
		}
	}
	return s.inquire(now, &kadt.Event{}, out)
}

func (s *store) inquire(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	q := s.inquiry
	switch {
	case ev.Kind == kadt.Judged:
		if better := q.versions.verdict(ev.Verdict); better != nil {
			s.result.Value, s.result.Written = better.record.Value, better.written
		}
	case isAbout(ev, forInquiry) && ev.Kind != kadt.Overdue:
		q.outstanding--
		q.versions.add(now, ev.Peer, ev.Reply, q.question.Key)
	}
	switch {
	case s.result.Value != nil:
		return s.end(fmt.Errorf("%w: %w", kadt.ErrStale, s.notStored()), out)
	case q.versions.unjudged():
		return q.versions.judge(out)
	case q.outstanding == 0:
		return s.end(s.notStored(), out)
	default:
		return out
	}
}
