// Package republish holds the schedules by which a node's own keys are written again.
//
// Keys that lie close together have the same closest servers. So the sweep works by region, each sized for two to four
// times k servers: one survey lists them, and each gets its records on one stream. Four schedules say which keys are due.
//
//   - Up to 16 new keys go out at once, one by one.
//   - A pass takes all pending keys. After the host's addresses have changed it takes every key, and after the swarm has
//     grown those that could have twice as many holders, or all if it has grown fourfold.
//   - The cycle takes every key once in each republish interval, at a steady pace.
//   - Following takes every key after servers have changed, and writes it only to those that lack it. A round begins when
//     the table changes, a holder that is asked about one key names a newcomer or has lost it, or the node restarts.
//     The publisher then rests for four times as long as the round took.
//
// It is pure. It only says which keys are due, and has the core run the writes.
package republish

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/region"
	"github.com/kadenza-dht/kadenza/kadt"
)

// The purposes of this package's tasks and requests.
const (
	forSweep  = "sweep"  // a task that publishes kept keys
	forPatrol = "patrol" // a question to a holder, between two rounds
)

// Sweep keeps a node's keys published (the IPFS specification's "Provider Record Republish
// Interval"). Keys that lie close together have the same closest servers, so it works
// by region of the keyspace: one walk lists a region's servers for all its keys.
//
// The keys live in the driver's store, and the sweep sees one page of them at a time.
// A key is pending there from when it is handed over, or fails, until a majority of its
// closest servers has taken it.
//
// Four schedules say which keys are due. Each has job slots of its own, so that none
// can starve another:
//
//   - [newKeys] publishes a few keys that have just been handed over, one by one.
//   - A [pass] goes once round the keyspace as fast as it can, for all pending keys.
//   - The [cycle] goes round once in each republish interval, for all keys.
//   - Where records [follow] their neighbourhood, a change of servers starts a round for
//     the keys that they lack.
//
// Three things start a pass besides a large handover: the [retry] after a failure, the [moves] of
// the host to other addresses, and the [growth] of the swarm. A [job] does the work for all of them.
type Sweep struct {
	cfg *kadt.Config
	// size estimates the swarm, and is zero while the node has not joined.
	size func() float64
	// Resting, if set, reports whether the node has hung up on its servers, and so sees none of them restart.
	Resting func() bool
	// jobs is nil until there are keys. A job's index is its Page.Job.
	jobs []job

	newKeys newKeys
	pass    pass
	cycle   cycle
	follow  follow
	patrol  patrol
	retry   retry
	moves   moves
	growth  growth
	totals  totals
	// self is ourselves as of the last page.
	self *kadt.Peer
	// halvings is how often failures have halved the size of a page.
	halvings int
	// tasks counts those that have been run, and is the tag index of the last.
	tasks int
}

// NewSweep returns a sweep that rests until it is told of keys.
func NewSweep(cfg *kadt.Config, size func() float64) *Sweep {
	return &Sweep{cfg: cfg, size: size, retry: noRetry(), follow: follow{due: kadt.Never}}
}

// Behind is how far the cycle lags, or for how long some keys have fallen short.
// It is zero while that is within a sixteenth of the interval.
func (s *Sweep) Behind(now kadt.Time) time.Duration {
	lag := max(now.Sub(max(s.cycle.cursor.Due, s.cycle.resumed)), s.retry.failingFor(now))
	if !s.HasKeys() || lag <= s.cfg.RepublishInterval/16 {
		return 0
	}
	return lag
}

// Trouble says why keys have last fallen short. It is nil once they have all been published.
func (s *Sweep) Trouble() error { return s.retry.cause }

// HasKeys reports whether the sweep has been told of any.
func (s *Sweep) HasKeys() bool { return s.jobs != nil }

// Step implements [kadt.Machine].
func (s *Sweep) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch ev.Kind {
	case kadt.Kept:
		s.kept(now, ev.Page)
	case kadt.Moved:
		s.moved(now, ev.Peer)
	case kadt.Withdrawn:
		for i := range s.jobs {
			s.jobs[i].outdated = s.jobs[i].busy && s.jobs[i].task == nil
		}
	case kadt.Skipped:
		s.patrol.slowUntil = now.Add(s.cfg.RefreshInterval)
	case kadt.Churned:
		s.follow.enabled = true
		s.churned(now)
	case kadt.Replied, kadt.Failed:
		if s.patrol.noticed(&ev, s.self, s.cfg) {
			s.churned(now)
		}
	case kadt.StoreFailed:
		s.storeFailed(now)
	case kadt.Loaded:
		out = s.loaded(now, &ev, out)
	case kadt.Finished:
		out = s.published(now, &ev, out)
	default:
	}

	s.followMove(now)
	s.followGrowth(now)
	if now >= s.retry.due {
		s.retry.begun()
		s.pass.begin()
	}
	if s.caughtUp() {
		s.retry, s.pass.before, s.pass.holders = noRetry(), 0, 0
		out = s.completeMove(out)
	}
	out = s.saveGrowth(out)
	s.stepFollow(now)
	if now >= s.patrolTime() {
		out = s.patrol.ask(now, s.resting(), out)
	}
	for i := range s.jobs {
		if now >= s.startTime(&s.jobs[i]) {
			out = s.start(now, i, out)
		}
	}
	return out
}

// Deadline implements [kadt.Machine].
func (s *Sweep) Deadline() (kadt.Time, bool) {
	if !s.HasKeys() {
		return kadt.Never.Due()
	}
	due := min(s.retry.due, s.moveTime(), s.growthTime(), s.followTime(), s.patrolTime())
	for i := range s.jobs {
		due = min(due, s.startTime(&s.jobs[i]))
	}
	return due.Due()
}

// kept takes the news that some keys are pending.
func (s *Sweep) kept(now kadt.Time, page *kadt.Page) {
	if !s.HasKeys() {
		s.jobs = newJobs()
		s.cycle = resumeCycle(now, page.Cursor, s.cfg.RepublishInterval)
		s.growth = growth{fewest: page.Holders, smallest: s.cycle.cursor.SwarmSize}
		s.checkMove()
		if page.Cursor != nil {
			s.churned(now) // whatever may have happened while the node was down
		}
	}
	listed := len(page.Items) > 0 // a page without items stands for any number of them
	if listed && s.newKeys.hasRoom(len(page.Items)) {
		s.newKeys.add(page.Items)
		return
	}
	s.newKeys = nil // the pass takes them too
	s.pass.begin()
}

// storeFailed takes the news that a write has failed, which may have been a Save. If keys have fallen short,
// the store may not know that they are pending, so the retry takes all that are overdue.
func (s *Sweep) storeFailed(now kadt.Time) {
	if !s.HasKeys() {
		return
	}
	s.retry.failed(now, s.cfg)
	s.fellShort(now)
	if s.retry.cause != nil {
		s.pass.before = max(s.pass.before, now.Add(-s.cfg.RepublishInterval*7/8))
	}
}

// caughtUp reports whether no pass is under way or due.
func (s *Sweep) caughtUp() bool {
	return s.retry.due == kadt.Never && !s.pass.active && !s.working(byPass)
}

func (s *Sweep) working(by schedule) bool {
	return slices.ContainsFunc(s.jobs, func(j job) bool { return j.busy && j.schedule == by })
}

// startTime is when a job slot gets its next work. Zero is at once.
func (s *Sweep) startTime(j *job) kadt.Time {
	switch {
	case j.busy:
		return kadt.Never
	case j.schedule == byNewKeys && len(s.newKeys) > 0 && s.joined():
		return 0
	case j.schedule == byPass && s.pass.active && s.joined() && !s.passOverlaps():
		return 0
	case j.schedule == byFollow && s.follow.round.active && s.joined():
		return 0
	case j.schedule == byCycle && s.joined():
		return s.cycle.cursor.Due
	default:
		return kadt.Never
	}
}

func (s *Sweep) joined() bool { return s.size() != 0 }

// passOverlaps reports whether the pass has come round to a region that it is still
// working on, whose keys would then be published twice.
func (s *Sweep) passOverlaps() bool {
	from, to := s.pass.next, region.End(s.pass.next, s.regionDepth())
	return slices.ContainsFunc(s.jobs, func(j job) bool {
		return j.busy && j.schedule == byPass && j.page.From <= to && from <= j.page.To
	})
}

// start gives a job slot the next range of keys from its schedule.
func (s *Sweep) start(now kadt.Time, slot int, out []kadt.Command) []kadt.Command {
	j := &s.jobs[slot]
	switch j.schedule {
	case byNewKeys:
		j.page = s.newKeys.take()
	case byPass:
		j.page = s.pass.take(s.regionDepth())
	case byCycle:
		j.page = s.cycle.take(now, s.regionDepth())
	case byFollow:
		j.page = s.follow.round.take(s.regionDepth())
	}
	j.busy, j.page.Job = true, slot
	if j.schedule == byCycle && s.cycle.fresh {
		return s.end(j, nil, out) // all its keys are new, and the other schedules have them
	}
	return s.load(j, out)
}

func (s *Sweep) regionDepth() int { return region.Depth(s.size(), s.cfg.BucketSize) }
