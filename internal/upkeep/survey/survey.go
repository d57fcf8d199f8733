// Package survey keeps the cache of the swarm complete, for Config.OneHop.
//
// It is pure.
package survey

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/internal/basic/region"
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	forSurvey = "survey"
	// While the cache is being filled, minJobs surveys run at once, and one more for each
	// regionsPerJob regions, up to maxJobs.
	minJobs, maxJobs, regionsPerJob = 2, 6, 64
	// After a failure the next survey waits for minRetry, and up to maxRetry after several.
	minRetry, maxRetry = time.Second, time.Minute
)

// Node is what a [Surveyor] needs to know of the rest of its node.
type Node interface {
	// SwarmSize estimates the number of servers, and is zero while the node has not joined.
	SwarmSize() float64
	// Calling reports whether a caller is waiting for an operation.
	Calling() bool
}

// Surveyor keeps a cache complete, if Config.OneHop says so. It only runs surveys: the cache
// learns from their traffic as from any other. They start from the table, so whom they list owes
// nothing to what has been named before.
//
// The regions that have had no survey of late go first, several at a time. After that it goes
// round the keyspace once in each survey interval, at a steady pace.
type Surveyor struct {
	cfg    *kadt.Config
	cache  *peers.Cache
	node   Node
	random *rand.Rand

	jobs []job
	// begun has the time at which each cell's last survey began. It is nil without OneHop.
	begun []kadt.Time
	// next is the cell to survey next, and due is when. filling says that it has lapsed.
	next    int
	due     kadt.Time
	filling bool
	// paced is the earliest time for a survey that is in no hurry.
	paced   kadt.Time
	retries backoff.Gate
	// tasks counts those that have been run, and is the tag index of the last.
	tasks int
}

// job surveys one cell or several, in as many parts as it takes.
type job struct {
	whole region.Region
	// parts are still to be listed. The survey of the last is under way, as the task of that index.
	parts []region.Region
	task  int
	// servers has the heads of those that have been listed so far.
	servers []uint64
}

// NewSurveyor returns the machine that fills c.
func NewSurveyor(cfg *kadt.Config, c *peers.Cache, node Node, random *rand.Rand) *Surveyor {
	s := &Surveyor{cfg: cfg, cache: c, node: node, random: random, filling: true}
	if cfg.OneHop {
		s.begun = make([]kadt.Time, peers.Cells)
	}
	return s
}

// Step implements [kadt.Machine].
func (s *Surveyor) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if s.begun == nil {
		return out
	}
	switch ev.Kind {
	case kadt.Recalled:
		s.begun[peers.CellOf(ev.Page.From)] = s.cache.Recall(now, ev.Page)
	case kadt.Finished:
		out = s.finished(now, &ev, out)
	default:
	}
	out = s.cache.SaveChanges(now, out)
	for s.choose(now); now >= s.startTime(); s.choose(now) {
		out = s.start(now, out)
	}
	return out
}

// Deadline implements [kadt.Machine].
func (s *Surveyor) Deadline() (kadt.Time, bool) {
	if s.begun == nil {
		return kadt.Never.Due()
	}
	return min(s.startTime(), s.cache.SaveTime()).Due()
}

func (s *Surveyor) depth() int { return region.Depth(s.node.SwarmSize(), s.cfg.BucketSize) }

// startTime is when the next job begins. Calls leave room for one job only.
func (s *Surveyor) startTime() kadt.Time {
	jobs := 1
	if s.filling && !s.node.Calling() {
		// A large swarm needs more surveys at once to be listed within minutes.
		regions := 1 << s.depth()
		jobs = min(minJobs+regions/regionsPerJob, maxJobs)
	}
	if len(s.jobs) >= jobs || s.node.SwarmSize() == 0 {
		return kadt.Never
	}
	return max(s.due, s.retries.Opens())
}

// choose finds the cell that has waited longest, among those that have lapsed if any has.
func (s *Surveyor) choose(now kadt.Time) {
	s.next, s.due, s.filling = -1, kadt.Never, false
	for i := range peers.Cells {
		inHand := func(j job) bool { return peers.CellOf(j.whole.From) <= i && i <= peers.CellOf(j.whole.To()) }
		lapsed := s.cache.Lapsed(now, i)
		moreUrgent := s.next < 0 || (lapsed && !s.filling) || (lapsed == s.filling && s.begun[i] < s.begun[s.next])
		if moreUrgent && !slices.ContainsFunc(s.jobs, inHand) {
			s.next, s.filling = i, lapsed
		}
	}
	switch {
	case s.filling:
		s.due = now
	case s.next >= 0:
		// The first round was quick, so the second begins halfway, and spreads the cells out.
		s.due = max(s.begun[s.next].Add(s.cache.Interval()/2), s.paced)
	}
}

func (s *Surveyor) start(now kadt.Time, out []kadt.Command) []kadt.Command {
	depth := s.depth()
	whole := region.Around(uint64(s.next)<<(64-peers.CellBits), min(depth, peers.CellBits))
	for i := peers.CellOf(whole.From); i <= peers.CellOf(whole.To()); i++ {
		s.begun[i] = now - now%kadt.Time(time.Second) // as the cache saves it
	}
	s.paced = now.Add(s.cache.Interval() >> whole.Depth)
	s.cache.Surveying(whole)
	s.jobs = append(s.jobs, job{whole: whole, parts: whole.Split(depth)})
	return s.run(&s.jobs[len(s.jobs)-1], out)
}

func (s *Surveyor) run(j *job, out []kadt.Command) []kadt.Command {
	s.tasks++
	j.task = s.tasks
	task := j.parts[len(j.parts)-1].Survey(s.random.Uint64())
	task.Tag = kadt.Tag{Purpose: forSurvey, Index: j.task}
	task.Timeout = 10 * s.cfg.OperationTimeout // nobody waits for it, and it yields to calls
	return append(out, kadt.Command{Kind: kadt.Run, Task: task})
}

func (s *Surveyor) finished(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	i := slices.IndexFunc(s.jobs, func(j job) bool { return j.task == ev.Tag().Index })
	if i < 0 {
		return out
	}
	j, last := &s.jobs[i], len(s.jobs[i].parts)-1
	if ev.Result.Err != nil {
		s.retries.Pass(now, backoff.Policy{First: minRetry, Most: maxRetry, Factor: 4})
		s.jobs = slices.Delete(s.jobs, i, i+1)
		return out
	}
	for _, p := range ev.Result.Peers {
		j.servers = append(j.servers, p.Key().Head())
	}
	j.parts = append(j.parts[:last], j.parts[last].Rest(ev.Result)...)
	if len(j.parts) > 0 {
		return s.run(j, out)
	}
	out = s.cache.Surveyed(now, j.whole, j.servers, out)
	s.jobs = slices.Delete(s.jobs, i, i+1)
	return out
}
