package query

import (
	"cmp"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// closest finds the servers closest to a key. Interrupted, it ends with the
// closest that have answered so far.
type closest struct{ operation }

func newClosest(now kadt.Time, task *kadt.Task, s Setting) *closest {
	width := s.Config.BucketSize
	if task.Count > 0 {
		width = min(task.Count, width)
	}
	c := &closest{}
	c.begin(now, task, s, kadt.FindNode, width)
	return c
}

// Step implements [kadt.Machine].
func (c *closest) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if c.done {
		return out
	}
	if err := c.interrupted(now, &ev); err != nil {
		c.result.Peers = c.walk.repliers(c.result.Peers)
		return c.end(err, out)
	}
	out = c.advance(now, &ev, out)
	if !c.walk.finished() || c.awaitsConnected(now) {
		return out
	}
	near := c.walk.near
	if !c.walk.disjoint() && !c.task.Follow {
		near = near[:min(len(near), c.walk.width)]
	}
	for _, candidate := range near {
		if candidate.replied {
			c.result.Peers = append(c.result.Peers, candidate.peer)
		}
	}
	return c.end(c.finalError(nil), out)
}

// awaitsConnected gives the overdue peers that have taken our connection the time of one more
// reply. They are slow and not dead, and belong in the result.
func (c *closest) awaitsConnected(now kadt.Time) bool {
	s := &c.walk.setting
	if s.ReplyTime == 0 || s.Dialing == nil || c.graceEnds == kadt.Never {
		return false
	}
	connected := func(other candidate) bool { return other.state == overdue && !s.Dialing(other.peer) }
	if !slices.ContainsFunc(c.walk.paths, func(p path) bool { return slices.ContainsFunc(p.lookup.front(), connected) }) {
		return false
	}
	c.graceEnds = cmp.Or(c.graceEnds, now.Add(s.ReplyTime))
	return true
}
