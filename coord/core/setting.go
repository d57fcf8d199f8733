package core

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
)

// surveyInFlight bounds the requests of one of the surveyor's surveys. Each takes a connection,
// and the open ones should not all have to make room.
const surveyInFlight = 24

// settingFor gathers what the node knows that an operation begins with.
func (c *Core) settingFor(p *process) query.Setting {
	cfg, pace := &c.params.Config, c.sends.Pace()
	s := query.Setting{
		Self: c.self.Key, Swarm: &c.params.Swarm, Config: cfg, Seeds: p.Task.Via, Size: c.refresh.Size(), Spares: pace.Spares,
		Salt: c.rng.Uint64(), ReplyTime: pace.Usual, Unaddressed: c.address.lacking(p.Task), Dialing: c.book.Unconnected, Stamp: p.stamp,
	}
	if p.Task.Kind == kadt.TaskWithdrawRegion {
		s.Holders = c.withdrawals.Holders(c.now)
	}
	if p.Task.Via == nil && !p.alone {
		s.Table = func() []*kadt.Peer { return slices.Concat(c.table.Snapshot().Buckets()...) }
		// A crowd around the key can fill one bucket, so the seeds go beyond that.
		s.Seeds = c.table.NearestNodes(p.Task.Target.Key, cfg.BucketSize*max(cfg.Paths, 2))
	}
	quick := s.Seeds[:min(len(s.Seeds), cfg.BucketSize)]
	if neighbours := c.rest.Neighbours(); len(neighbours) > 0 && s.Table != nil {
		s.Seeds, quick = slices.Concat(s.Seeds, neighbours), slices.Concat(quick, neighbours)
	}
	switch {
	case p.parent == nil:
		s.Quick = c.book.Quickest(quick, cfg.Alpha/3)
		s.WriteQuorum = cfg.WriteQuorum // nobody waits for republishing, which keeps to a majority
	case p.Task.Kind == kadt.TaskSurvey:
		s.Config = new(*cfg)
		s.Config.LookupInFlight = min(cfg.LookupInFlight, surveyInFlight)
	}
	// Hearsay must steer neither the lookups that keep the table nor those that measure the swarm.
	keepsTable := p.parent != nil && p.Task.Kind == kadt.TaskClosest && !p.parent.watches()
	if keepsTable || p.alone || p.Task.Via != nil || p.Task.Kind == kadt.TaskSurvey {
		return s
	}
	seeds := c.book.Cache.Seeds(c.now, p.Task.Target.Key, s.Size)
	s.Cached = seeds.Peers
	if seeds.Dense {
		s.Coverage = query.Dense
		c.book.SortByReplyTime(s.Cached[:min(len(s.Cached), cfg.BucketSize)])
	}
	if seeds.Surveyed {
		s.Coverage = query.Surveyed
	}
	return s
}
