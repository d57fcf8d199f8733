package query

import (
	"math"
	"math/bits"
	"slices"
	"sort"

	"github.com/ipfs/go-libdht/kad/trie"

	"github.com/kadenza-dht/kadenza/kadt"
)

// survey lists the servers of a region, and asks each of them. It is an operation of its own,
// and the first phase of a [publish] and of a [withdrawal].
type survey struct {
	operation
	// crowded says that some item of the task is surrounded.
	crowded bool
}

func newSurvey(now kadt.Time, task *kadt.Task, s Setting) *survey {
	sv := &survey{}
	sv.beginSurvey(now, task, s, math.MaxUint64>>min(max(task.Count, 0), 63))
	return sv
}

// spanOf returns the least distance from a task's target that has all its items.
func spanOf(task *kadt.Task) uint64 {
	span := uint64(1)
	for _, item := range task.Items {
		span = max(span, item.Target.Key.Head()^task.Target.Key.Head())
	}
	return span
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

// closest returns the k servers closest to key or, if they crowd it, all
// that a walk to it would reach.
func (s *survey) closest(servers *trie.Trie[kadt.Key, int], key kadt.Key) []trie.Entry[kadt.Key, int] {
	k := s.walk.setting.Config.BucketSize
	closest := trie.Closest(servers, key, k)
	if len(closest) < k || closest[k-1].Key.Head()^key.Head() >= s.walk.crowdedRadius() {
		return closest
	}
	s.crowded = true
	widened := trie.Closest(servers, key, candidatesPerPlace*k/2)
	within := func(distance uint64) int {
		return sort.Search(len(widened), func(i int) bool { return widened[i].Key.Head()^key.Head() >= distance })
	}
	if overrun := within(s.walk.crowdedRadius()/2) >= k || within(s.walk.radius) >= 2*k; overrun {
		return widened[:within(s.walk.widestReach())]
	}
	return widened[:within(s.walk.radius)]
}

// covered counts the items whose closest servers the survey is sure of. That is
// all of them, unless the region had more servers than a walk can hold.
func (s *survey) covered() int {
	items, listed := s.task.Items, s.listed()
	if listed == math.MaxUint64 || len(items) == 0 {
		return len(items)
	}
	if s.walk.near[s.walk.setting.Config.BucketSize-1].distance > listed {
		return 1
	}
	outside := func(item kadt.Item) bool { return item.Target.Key.Head()^s.task.Target.Key.Head() > listed }
	if i := slices.IndexFunc(items, outside); i >= 0 {
		return max(i, 1)
	}
	return len(items)
}
