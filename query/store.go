package query

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// store writes a value or a provider record to the servers closest to its key.
//
// Each gets the write as soon as it has answered and the walk has closed in.
// One that refuses or stalls gives up its place to the next closest. The caller
// is let go at a majority, and the store goes on until even the slow peers of
// the neighbourhood have had their chance.
type store struct {
	operation
	request kadt.Message
	writes  []write
	// pending counts the writes without an outcome.
	pending  int
	refusals reasons
}

type write struct {
	peer      *kadt.Peer
	confirmed bool
}

func newStore(now kadt.Time, task *kadt.Task, s Setting) *store {
	st := &store{writes: make([]write, 0, 2*s.Config.BucketSize)}
	st.request = kadt.Message{Type: kadt.AddProvider, Key: task.Target.Preimage, Providers: task.Peers}
	if task.Kind == kadt.TaskPutValue {
		st.request = putRequest(task.Target.Preimage, task.Value)
	}
	s.Spares = 0 // they hasten only the last peers, which the caller does not wait for
	st.begin(now, task, s, kadt.FindNode, s.Config.BucketSize)
	return st
}

func putRequest(key string, value []byte) kadt.Message {
	return kadt.Message{Type: kadt.PutValue, Key: key, Record: &kadt.Record{Key: key, Value: value}}
}

// Step implements [kadt.Machine].
func (s *store) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if s.done {
		return out
	}
	if err := s.interrupted(now, &ev); err != nil {
		if s.result.Peers = s.holders(s.result.Peers); s.returned {
			err = nil // the majority stands
		}
		return s.end(err, out)
	}
	if ev.Request == &s.request {
		s.outcome(&ev)
	}
	out = s.advance(now, &ev, out)

	// k refusals mean that the record is at fault, and that no place is free.
	hopeless := s.refusals.count >= s.walk.setting.Config.BucketSize && !s.walk.surrounded
	if !hopeless && (s.walk.closedIn() || s.walk.tally(asked) == 0) {
		out = s.write(out)
	}
	switch {
	case s.pending == 0 && (hopeless || s.walk.finished() && s.walk.tally(overdue) == 0):
		if s.result.Peers = s.holders(s.result.Peers); !s.findable() {
			return s.end(s.emptyHanded(s.refusals.explain(kadt.ErrNotStored)), out)
		}
		return s.end(nil, out)
	case !s.returned && s.majority() && s.findable():
		return s.letGo(kadt.Result{Peers: s.holders(nil)}, out)
	default:
		return out
	}
}

// outcome books a write, and moves its peer in or out of the front.
func (s *store) outcome(ev *kadt.Event) {
	w, c := s.find(ev.Peer), s.walk.asked(ev.Peer)
	if w == nil || w.confirmed || c.state == failed {
		return
	}
	switch ev.Kind {
	case kadt.Replied:
		s.pending--
		w.confirmed, c.state = true, answered
	case kadt.Failed:
		s.pending--
		s.refusals.add(ev)
		c.state = failed
	default:
		c.state = overdue
	}
}

func (s *store) write(out []kadt.Command) []kadt.Command {
	for _, c := range s.walk.near {
		if c.state == answered && s.find(c.peer) == nil {
			s.writes = append(s.writes, write{peer: c.peer})
			s.pending++
			out = append(out, kadt.Command{Kind: kadt.Send, Peer: c.peer, Request: &s.request})
		}
	}
	return out
}

func (s *store) find(p *kadt.Peer) *write {
	for i := range s.writes {
		if sameKey(s.writes[i].peer.Key(), p.Key()) {
			return &s.writes[i]
		}
	}
	return nil
}

func (s *store) holds(p *kadt.Peer) bool {
	w := s.find(p)
	return w != nil && w.confirmed
}

// majority reports whether most of the closest peers have confirmed.
func (s *store) majority() bool {
	near, confirmed := len(s.walk.near), 0
	for _, c := range s.walk.near {
		if s.holds(c.peer) {
			confirmed++
		}
	}
	switch {
	case s.walk.finished() && confirmed == near:
		return true
	case s.walk.surelySurrounded():
		return false // the crowd alone would make a majority
	default:
		// Overdue peers count until the walk is over, or a slow moment would
		// make a majority of one.
		return 2*confirmed > max(near, min(near+s.walk.tally(overdue), s.walk.setting.Config.BucketSize))
	}
}

// findable reports whether a holder is among the peers that a reader would
// ask. Copies that all lie beyond k refusers are as good as none.
func (s *store) findable() bool {
	if s.refusals.count == 0 || s.walk.surrounded {
		return slices.ContainsFunc(s.writes, func(w write) bool { return w.confirmed })
	}
	return slices.ContainsFunc(s.walk.repliers(nil), s.holds)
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
