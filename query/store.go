package query

import (
	"fmt"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxInquiries bounds the servers that are asked why they refused a value.
	maxInquiries = 3
	// maxWriteAhead is the largest value, in bytes, that is worth sending to a peer
	// which may prove dead or not among the closest.
	maxWriteAhead = 1 << 10
)

// store writes a value or a provider record to the servers closest to its key.
//
// Each gets the write as soon as it has answered and the walk has closed in. For one
// that refuses or stalls, the next closest gets it too. But only the closest count
// towards the majority, since they are whom a reader asks. The caller is let go at
// that majority, and the store goes on until even the slow peers have had their chance.
type store struct {
	operation
	request kadt.Message
	writes  []write
	// pending counts the writes without an outcome.
	pending  int
	refusals reasons
	// withheld says that a limit of ours has ended a write.
	withheld bool
	// members are the peers among which the write needs a majority. Each step
	// rebuilds the list.
	members []*kadt.Peer
	// inquiry is nil unless a value has failed.
	inquiry *inquiry
}

type write struct {
	peer             *kadt.Peer
	overdue, settled bool
	// A settled write is confirmed or has failed, perhaps by being refused. replaced
	// says that the next closest peer gets one instead.
	confirmed, refused, replaced bool
	// premature marks one that failed before its peer had answered.
	premature bool
}

// inquiry asks those who refused a value what they hold instead.
type inquiry struct {
	question kadt.Message
	// pending counts the questions without an outcome.
	pending  int
	versions versions
}

func newStore(now kadt.Time, task *kadt.Task, s Setting) *store {
	k := s.Config.BucketSize
	st := &store{writes: make([]write, 0, 2*k), members: make([]*kadt.Peer, 0, k)}
	st.request = kadt.Message{Type: kadt.AddProvider, Key: task.Target.Preimage, Providers: task.Peers}
	if task.Kind == kadt.TaskPutValue {
		st.request = putRequest(task.Target.Preimage, task.Value)
	}
	s.Spares = 0 // they hasten only the last peers, which the caller does not wait for
	st.begin(now, task, s, kadt.FindNode, k)
	return st
}

func putRequest(key string, value []byte) kadt.Message {
	return kadt.Message{Type: kadt.PutValue, Key: key, Record: &kadt.Record{Key: key, Value: value}}
}

// majorityOf returns how many of a key's closest servers a write needs. Around a
// surrounded key there are more than k, and a majority of k will do.
func majorityOf(closest int, cfg *kadt.Config) int { return min(closest, cfg.BucketSize)/2 + 1 }

// Step implements [kadt.Machine].
func (s *store) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if s.done {
		return out
	}
	if err := s.interrupted(now, &ev); err != nil {
		s.result.Peers = s.holders(s.result.Peers)
		if s.returned && s.pending == 0 && s.walk.sure() {
			err = nil // the majority stands, and only slow peers are missing
		}
		return s.end(err, out)
	}
	if s.inquiry != nil {
		return s.inquire(&ev, out)
	}
	if ev.Request == &s.request {
		s.outcome(&ev)
		s.place(ev.Peer)
	}
	out = s.advance(now, &ev, out)
	if s.answer(&ev) != nil && s.place(ev.Peer) {
		out = s.advance(now, &kadt.Event{}, out) // its write had failed before it answered
	}
	if s.walk.closedIn() || s.walk.tally(asked) == 0 {
		out = s.write(out)
	}

	s.members = s.walk.closest(s.members)
	over := s.pending == 0 && s.walk.finished() && (s.walk.tally(overdue) == 0 || s.outvoted())
	switch {
	case over:
		return s.conclude(out)
	case !s.returned && s.mayReturn():
		return s.letGo(kadt.Result{Peers: s.holders(nil)}, out)
	default:
		return out
	}
}

// outcome books a write.
func (s *store) outcome(ev *kadt.Event) {
	w := s.find(ev.Peer)
	if w == nil || w.settled {
		return
	}
	w.overdue = ev.Kind == kadt.Overdue && !ev.Cause.IsLocal()
	if ev.Kind == kadt.Overdue {
		return
	}
	w.settled = true
	s.pending--
	switch {
	case ev.Kind == kadt.Replied:
		w.confirmed = true
	case ev.Cause != kadt.Refused && !s.walk.asked(ev.Peer).replied:
		// The write went ahead of the peer's answer. If that still comes, as from another
		// address, the peer is written to again.
		w.premature = true
	case ev.Cause.IsLocal():
		s.withheld = true // the peer keeps its place, since the next would fare no better
	default:
		s.refusals.add(ev)
		w.refused = ev.Cause == kadt.Refused
		// After k refusals the record is at fault, and no further place is given away.
		w.replaced = s.refusals.count < s.walk.setting.Config.BucketSize
	}
}

// place moves a peer that has answered out of the front while its write is overdue or
// once it has failed, and back in otherwise. It reports whether that changed anything.
func (s *store) place(p *kadt.Peer) bool {
	w, c := s.find(p), s.walk.asked(p)
	if w == nil || !c.replied {
		return false
	}
	was := c.state
	switch {
	case w.replaced:
		c.state = failed
	case w.overdue:
		c.state = overdue
	default:
		c.state = answered
	}
	return c.state != was
}

func (s *store) write(out []kadt.Command) []kadt.Command {
	for _, c := range s.walk.near {
		switch w := s.find(c.peer); {
		case w == nil && (c.state == answered || s.writesAhead(c)):
			s.writes = append(s.writes, write{peer: c.peer})
		case w != nil && w.premature && c.state == answered:
			*w = write{peer: c.peer}
		default:
			continue
		}
		s.pending++
		out = append(out, kadt.Command{Kind: kadt.Send, Peer: c.peer, Request: &s.request})
	}
	return out
}

// writesAhead reports whether a peer gets the write before it has answered. One that is
// still being dialled does, which wins back the round trip that the handshake costs.
func (s *store) writesAhead(c *candidate) bool {
	dialing := s.walk.setting.Dialing
	return c.state == asked && dialing != nil && len(s.task.Value) <= maxWriteAhead && s.walk.closedIn() && dialing(c.peer)
}

func (s *store) find(p *kadt.Peer) *write {
	for i := range s.writes {
		if sameKey(s.writes[i].peer.Key(), p.Key()) {
			return &s.writes[i]
		}
	}
	return nil
}

// count returns how many of the members have confirmed, and how many have failed to.
func (s *store) count() (confirmed, failed int) {
	for _, p := range s.members {
		switch w := s.find(p); {
		case w == nil || !w.settled || w.premature:
		case w.confirmed:
			confirmed++
		default:
			failed++
		}
	}
	return confirmed, failed
}

func (s *store) majority() int { return majorityOf(len(s.members), s.walk.setting.Config) }

// outvoted reports whether so many members have failed that no majority is left.
func (s *store) outvoted() bool {
	_, failed := s.count()
	return !s.returned && len(s.members)-failed < s.majority()
}

// mayReturn reports whether the caller can be let go while writes are still out.
func (s *store) mayReturn() bool {
	if len(s.writes)-s.pending < s.majority() {
		return false
	}
	confirmed, _ := s.count()
	switch {
	case confirmed < s.majority() || s.withheld || !s.walk.sure():
		return false
	case !s.walk.surelySurrounded() && 2*confirmed > len(s.members):
		return true
	default:
		// A crowd alone would make a majority, so all who answer must have had the write.
		unsettled := func(c *candidate) bool { w := s.find(c.peer); return w == nil || !w.settled }
		return s.walk.finished() && !slices.ContainsFunc(s.walk.near, unsettled)
	}
}

func (s *store) conclude(out []kadt.Command) []kadt.Command {
	s.result.Peers = s.holders(s.result.Peers)
	if err := s.emptyHanded(nil); err != nil {
		return s.end(err, out)
	}
	confirmed, _ := s.count()
	switch {
	case s.withheld:
		return s.end(s.limits.explain(kadt.ErrLimited), out)
	case confirmed >= s.majority():
		return s.end(nil, out)
	case s.task.Kind == kadt.TaskPutValue:
		return s.beginInquiry(out)
	default:
		return s.end(s.notStored(), out)
	}
}

func (s *store) notStored() error {
	confirmed, _ := s.count()
	return s.refusals.explain(fmt.Errorf("%w (%d of %d did)", kadt.ErrNotStored, confirmed, len(s.members)))
}

// beginInquiry asks the closest refusers for their value. A reset gives no reason.
func (s *store) beginInquiry(out []kadt.Command) []kadt.Command {
	s.inquiry = &inquiry{question: kadt.Message{Type: kadt.GetValue, Key: s.request.Key}}
	s.inquiry.versions.beginWith(s.request.Record)
	for _, p := range s.members {
		if w := s.find(p); w != nil && w.refused && s.inquiry.pending < maxInquiries {
			s.inquiry.pending++
			out = append(out, kadt.Command{Kind: kadt.Send, Peer: p, Request: &s.inquiry.question})
		}
	}
	return s.inquire(&kadt.Event{}, out)
}

func (s *store) inquire(ev *kadt.Event, out []kadt.Command) []kadt.Command {
	q := s.inquiry
	switch {
	case ev.Kind == kadt.Judged:
		if better := q.versions.verdict(ev.Verdict); better != nil {
			s.result.Value = better.record.Value
		}
	case ev.Request == &q.question && ev.Kind != kadt.Overdue:
		q.pending--
		q.versions.add(ev.Peer, ev.Reply, q.question.Key)
	}
	switch {
	case s.result.Value != nil:
		return s.end(fmt.Errorf("%w: %w", kadt.ErrStale, s.notStored()), out)
	case q.versions.unjudged():
		return q.versions.judge(out)
	case q.pending == 0:
		return s.end(s.notStored(), out)
	default:
		return out
	}
}

// holders returns the peers that have confirmed, closest first. It reuses dst.
func (s *store) holders(dst []*kadt.Peer) []*kadt.Peer {
	dst = dst[:0]
	for _, w := range s.writes {
		if w.confirmed {
			dst = append(dst, w.peer)
		}
	}
	sortByDistance(dst, s.task.Target.Key)
	return dst
}
