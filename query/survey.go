package query

import (
	"math"
	"math/bits"

	"github.com/kadenza-dht/kadenza/kadt"
)

// survey lists the servers of a region, and asks each of them. It is an operation of its own,
// and the first phase of a [publish].
type survey struct{ operation }

func newSurvey(now kadt.Time, task *kadt.Task, s Setting) *survey {
	sv := &survey{}
	sv.beginSurvey(now, task, s, math.MaxUint64>>min(max(task.Count, 0), 63))
	return sv
}

// beginSurvey prepares to list all servers that are as near to the task's target as span.
func (s *survey) beginSurvey(now kadt.Time, task *kadt.Task, setting Setting, span uint64) {
	s.walk.span = span
	s.begin(now, task, setting, kadt.FindNode, setting.Config.BucketSize)
}

// Step implements [kadt.Machine].
func (s *survey) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if s.done {
		return out
	}
	if err := s.interrupted(now, &ev); err != nil {
		return s.end(err, out)
	}
	out = s.advance(now, &ev, out)
	if !s.surveyed() {
		return out
	}
	s.result.Peers = s.servers()
	if s.listed() < s.walk.span {
		s.result.Truncated, s.result.Lacking = true, 1
	}
	return s.end(s.finalError(nil), out)
}

// surveyed reports whether the list is final. Nobody waits for a survey, so it waits for the
// slow peers too.
func (s *survey) surveyed() bool { return s.walk.finished() && s.walk.slow() == 0 }

func (s *survey) servers() (peers []*kadt.Peer) {
	for _, c := range s.walk.near {
		peers = append(peers, c.peer)
	}
	return peers
}

// listed returns the distance from the target up to which the survey has all servers. That is
// any, unless the region had more than a walk can hold.
func (s *survey) listed() uint64 {
	near := s.walk.near
	if len(near) < s.walk.paths[0].lookup.candidates.capacity()/2 {
		return math.MaxUint64
	}
	// The largest subtree that lies wholly within the survey ends here.
	return 1<<bits.Len64(near[len(near)-1].distance>>1) - 1
}
