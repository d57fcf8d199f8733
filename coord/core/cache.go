package core

import (
	"cmp"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
)

// unknownRoundTrip is what a peer that has never answered is taken to need.
const unknownRoundTrip = 200 * time.Millisecond

// Known returns the n servers of the cache that are closest to key, closest first. It leaves
// out those that are known to be dead.
func (c *Core) Known(now kadt.Time, key kadt.Key, n int) []kadt.Server {
	return c.cache.Nearest(now, key, n)
}

// remember tells the cache of a request's outcome.
func (c *Core) remember(r *request, ev *kadt.Event) {
	switch {
	case r.message == nil:
		// A bare dial is for a peer that may be a client.
	case ev.Kind == kadt.Replied:
		c.cache.Answered(c.now, ev.Peer, r.remote.roundTrip)
		if ev.Reply != nil {
			c.cache.Learn(c.now, r.message, ev.Reply)
		}
	case ev.Cause == kadt.NotServer || ev.Cause == kadt.Barred:
		c.cache.Failed(c.now, r.peer, ev.Cause)
	case r.class < large && c.requests.dialLog.lastReply > r.sentAt:
		// Somebody else has answered meanwhile, so it was not our own link.
		c.cache.Failed(c.now, r.peer, ev.Cause)
	}
}

// usesCache is false for the lookups that keep the table and measure the swarm. Hearsay must
// steer neither.
func (p *process) usesCache() bool {
	return p.task != nil && (p.parent == nil || p.task.Kind != kadt.TaskClosest)
}

// addCached completes an operation's setting from the cache.
func (c *Core) addCached(p *process, s *query.Setting) {
	if !p.usesCache() || p.alone {
		return
	}
	s.ReplyTime = c.requests.slow.usual(cold)
	if p.task.Via != nil || p.task.Kind == kadt.TaskSurvey {
		return
	}
	seeds := c.cache.Seeds(c.now, p.task.Target.Key, s.Size)
	s.Cached = seeds.Peers
	switch {
	case seeds.Surveyed:
		s.Coverage = query.Surveyed
	case seeds.Dense:
		s.Coverage = query.Dense
	default:
		return
	}
	holders := s.Cached[:min(len(s.Cached), c.params.Config.BucketSize)]
	slices.SortStableFunc(holders, func(a, b *kadt.Peer) int { return cmp.Compare(c.replyTime(a), c.replyTime(b)) })
}

// replyTime is how long a request to p should take, with its dial.
func (c *Core) replyTime(p *kadt.Peer) time.Duration {
	roundTrip := cmp.Or(c.cache.RoundTrip(p), unknownRoundTrip)
	if c.unconnected(p) {
		return 2 * roundTrip
	}
	return roundTrip
}

// presumeDead tells an operation at once that a peer which is known to be dead is overdue. The
// request still goes out, in case the peer is back.
func (c *Core) presumeDead(r *request) {
	p := r.owner
	if !p.usesCache() || r.message == nil {
		return
	}
	p.sends++
	if r.remote.connected || !c.cache.KnownDead(c.now, r.peer) {
		return
	}
	if !slices.Contains(p.presumedDead, r.remote.key) {
		// If that many seem dead, the fault may have been ours, and their replies are needed.
		if len(p.presumedDead) >= max((c.params.Config.BucketSize-1)/2, p.sends/3) {
			return
		}
		p.presumedDead = append(p.presumedDead, r.remote.key)
	}
	r.late, r.presumedDead = true, true
	c.post(p, kadt.NewOverdue(r.peer, r.message, true))
}

// surveyorView is what the surveyor knows of the core.
type surveyorView struct{ *Core }

func (v surveyorView) SwarmSize() float64 { return v.sizeOnceJoined() }

func (v surveyorView) Calling() bool {
	return slices.ContainsFunc(v.operations.timers, func(p *process) bool { return p.parent == nil && !p.returned })
}
