package query

import (
	"cmp"
	"math"
	"math/bits"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxExpress bounds the new keys that wait to be published one by one. Any
	// more are cheaper by region.
	maxExpress = 16
	// itemsPerServer bounds a batch, on average.
	itemsPerServer = 4096
	// maxShrink is how often failures may halve that.
	maxShrink = 6
	// minCycleDepth cuts even a small swarm's cycle into eight parts. When regions
	// split as the swarm grows, no key then slips by more than one part.
	minCycleDepth = 3
	// Keys that fell short of a majority are retried after minRetry, doubling to maxRetry.
	minRetry = 10 * time.Second
	maxRetry = time.Hour
)

// lane is what a job is for.
type lane uint8

const (
	express lane = iota // one new key, ahead of everything
	pass                // the pending keys of a region, as soon as possible
	cycle               // the keys of a region whose turn has come
)

// lanes gives each kind of job places of its own, so that none starves another.
func lanes() [9]lane {
	return [...]lane{express, express, express, express, pass, pass, pass, pass, cycle}
}

// Sweep keeps a node's keys published. The keys live in the driver's store; the
// sweep loads one region's at a time and has them written with one survey.
//
// A cursor goes round the keyspace once in each republish interval, which
// spreads the work evenly. New keys do not wait for it.
type Sweep struct {
	cfg *kadt.Config
	// size estimates the swarm, and is zero while the node has not joined.
	size func() float64
	// jobs is nil until there are keys.
	jobs   []job
	cursor kadt.Cursor
	// young says that the cycle has not begun. Its first region has only new keys.
	young bool

	express []uint64
	// The pass goes on from passNext for passLeft more heads, if passing.
	passing            bool
	passNext, passLeft uint64
	// passBefore, if set, makes the pass take all keys that were published before it.
	passBefore kadt.Time

	// self has our present addresses, and nextMove is the earliest time at which a
	// change of them is announced.
	self     *kadt.Peer
	nextMove kadt.Time

	// failingSince is when some keys first fell short, or zero.
	failingSince, retryAt kadt.Time
	retry                 time.Duration
	shrink                int
}

// job works through a range of keys a page at a time.
type job struct {
	lane lane
	busy bool
	// page is what is being loaded or published, and task is set for the latter.
	page kadt.Page
	task *kadt.Task
}

// NewSweep returns a sweep that rests until it is told of keys.
func NewSweep(cfg *kadt.Config, size func() float64) *Sweep {
	return &Sweep{cfg: cfg, size: size, retryAt: kadt.Never, retry: minRetry}
}

// Behind is how far the cycle lags, or for how long some keys have fallen short.
// It is zero while that is within a sixteenth of the interval.
func (s *Sweep) Behind(now kadt.Time) time.Duration {
	if lag := now.Sub(min(s.cursor.Due, cmp.Or(s.failingSince, now))); s.jobs != nil && lag > s.cfg.RepublishInterval/16 {
		return lag
	}
	return 0
}

// Step implements [kadt.Machine].
func (s *Sweep) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch ev.Kind {
	case kadt.Kept:
		s.kept(now, ev.Page)
	case kadt.Moved:
		s.self = ev.Peer
	case kadt.Loaded:
		if i := ev.Page.Job; i >= 0 && i < len(s.jobs) && s.jobs[i].busy && s.jobs[i].task == nil {
			out = s.loaded(now, &s.jobs[i], &ev, out)
		}
	case kadt.Finished:
		// One key is worth waiting for to the end, to count its holders.
		if i := slices.IndexFunc(s.jobs, func(j job) bool { return j.task == ev.Task }); i >= 0 && ev.Task != nil &&
			(ev.Yes || ev.Task.Kind == kadt.TaskPublish) {
			out = s.finished(now, &s.jobs[i], ev.Result, out)
		}
	default:
	}
	if s.jobs != nil && s.cursor.Announced == nil {
		s.cursor.Announced = s.self
	}
	if now >= s.moveTime() {
		s.passing, s.passLeft, s.passBefore = true, math.MaxUint64, now
		s.cursor.Announced, s.nextMove = s.self, now.Add(s.cfg.RepublishInterval/16)
	}
	if now >= s.retryAt {
		s.retryAt, s.passing, s.passLeft = kadt.Never, true, math.MaxUint64
	}
	if s.retryAt == kadt.Never && !s.passing && !slices.ContainsFunc(s.jobs, func(j job) bool { return j.busy && j.lane == pass }) {
		if s.failingSince, s.retry = 0, minRetry; s.passBefore != 0 {
			s.passBefore, out = 0, append(out, kadt.Command{Kind: kadt.Save, Page: &kadt.Page{Cursor: new(s.cursor)}})
		}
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
	due := min(s.retryAt, s.moveTime())
	for i := range s.jobs {
		due = min(due, s.startTime(&s.jobs[i]))
	}
	return due.Due()
}

// moveTime is when to announce all keys again because none of the addresses that
// servers have for us is ours any longer.
func (s *Sweep) moveTime() kadt.Time {
	if s.self == nil || s.cursor.Announced == nil || len(s.self.Addrs()) == 0 {
		return kadt.Never
	}
	for _, addr := range s.self.Addrs() {
		if slices.Contains(s.cursor.Announced.Addrs(), addr) {
			return kadt.Never
		}
	}
	return s.nextMove
}

func (s *Sweep) kept(now kadt.Time, page *kadt.Page) {
	if s.jobs == nil {
		for _, lane := range lanes() {
			s.jobs = append(s.jobs, job{lane: lane})
		}
		// A cursor from the future means that the clock was set back.
		if s.cursor, s.young = (kadt.Cursor{Due: now}), page.Cursor == nil; !s.young {
			s.cursor = *page.Cursor
			s.cursor.Due = min(s.cursor.Due, now.Add(s.cfg.RepublishInterval>>minCycleDepth))
		}
	}
	if len(page.Items) == 0 || len(s.express)+len(page.Items) > maxExpress {
		s.express, s.passing, s.passLeft = nil, true, math.MaxUint64
		return
	}
	for _, item := range page.Items {
		s.express = append(s.express, item.Target.Key.Head())
	}
}

// startTime is when a place can take its next job.
func (s *Sweep) startTime(j *job) kadt.Time {
	switch {
	case j.busy || j.lane == express && len(s.express) == 0 || j.lane == pass && !s.passing || s.size() == 0:
		return kadt.Never
	case j.lane == cycle:
		return s.cursor.Due
	case j.lane == pass:
		end := s.regionEnd(s.passNext, 0)
		overlaps := func(o job) bool { return o.busy && o.lane == pass && o.page.From <= end && s.passNext <= o.page.To }
		if slices.ContainsFunc(s.jobs, overlaps) {
			return kadt.Never
		}
	}
	return 0
}

// depth is the length of a prefix that should have 2k to 4k servers. That is
// enough for all its keys' closest to lie inside, and to spread the cost of
// getting there.
func (s *Sweep) depth() int {
	regions := min(s.size()/float64(2*s.cfg.BucketSize), math.MaxInt32)
	return max(bits.Len64(uint64(regions))-1, 0)
}

func (s *Sweep) regionEnd(from uint64, minDepth int) uint64 {
	return from | math.MaxUint64>>max(s.depth(), minDepth)
}

func (s *Sweep) start(now kadt.Time, i int, out []kadt.Command) []kadt.Command {
	j := &s.jobs[i]
	j.busy, j.page = true, kadt.Page{Job: i}
	switch j.lane {
	case express:
		j.page.From, j.page.To, s.express = s.express[0], s.express[0], s.express[1:]
	case pass:
		j.page.From, j.page.To, j.page.Before = s.passNext, s.regionEnd(s.passNext, 0), s.passBefore
		length := j.page.To - j.page.From
		s.passing, s.passNext, s.passLeft = length < s.passLeft, j.page.To+1, s.passLeft-length-1
	case cycle:
		// However long we were away, one round makes up for it.
		s.cursor.Due = max(s.cursor.Due, now.Add(-s.cfg.RepublishInterval))
		j.page.From, j.page.To = s.cursor.Position, s.regionEnd(s.cursor.Position, minCycleDepth)
		if j.page.Before = max(s.cursor.Due, 1); s.young {
			s.young = false
			return s.end(j, nil, out)
		}
	}
	return s.load(j, out)
}

func (s *Sweep) load(j *job, out []kadt.Command) []kadt.Command {
	replicas := min(max(math.Ldexp(s.size(), -s.depth())/float64(s.cfg.BucketSize), 1), 4)
	j.task, j.page.Items, j.page.Limit = nil, nil, int(itemsPerServer*replicas)>>s.shrink
	return append(out, kadt.Command{Kind: kadt.Load, Page: new(j.page)})
}

func (s *Sweep) loaded(now kadt.Time, j *job, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	items := ev.Page.Items
	if !ev.Yes || ev.Peer == nil {
		if s.retryLater(now); j.lane == cycle {
			s.cursor.Due = now.Add(minRetry) // the region keeps its turn
		}
		j.busy = false
		return out
	}
	if len(items) == 0 {
		return s.end(j, nil, out)
	}
	j.page.Items, j.page.More = items, ev.Page.More
	// A batch gets several request timeouts, and upkeep waits for the caller.
	j.task = &kadt.Task{
		Kind: kadt.TaskPublish, Target: items[0].Target, Items: items, Peers: []*kadt.Peer{ev.Peer},
		Timeout: 10 * s.cfg.OperationTimeout,
	}
	// One item needs no survey. But a value that was not written just now may have
	// been replaced since, and only a publish asks about that first.
	switch item := items[0]; {
	case len(items) > 1:
	case item.Value == nil:
		j.task.Kind = kadt.TaskProvide
	case item.Holders == 0 && now.Sub(item.Published) < s.cfg.OperationTimeout:
		j.task.Kind, j.task.Value = kadt.TaskPutValue, item.Value
	}
	return append(out, kadt.Command{Kind: kadt.Run, Task: j.task})
}

func (s *Sweep) finished(now kadt.Time, j *job, result *kadt.Result, out []kadt.Command) []kadt.Command {
	items := result.Items
	if len(items) == 0 {
		items = j.itemsAfter(now, result)
	}
	if slices.ContainsFunc(items, func(item kadt.Item) bool { return item.Pending }) {
		s.retryLater(now)
		s.shrink = min(s.shrink+1, maxShrink) // the batches may be too much for our link
	} else {
		s.shrink = max(s.shrink-1, 0)
	}

	last := items[len(items)-1].Target.Key.Head()
	if last >= j.page.To || !j.page.More && len(items) == len(j.page.Items) {
		return s.end(j, items, out)
	}
	j.page.From = last + 1
	return s.load(j, append(out, kadt.Command{Kind: kadt.Save, Page: &kadt.Page{Items: items}}))
}

// itemsAfter returns the job's items as they stand after a result that lists none.
func (j *job) itemsAfter(now kadt.Time, result *kadt.Result) []kadt.Item {
	holders := result.Holders
	if j.task.Kind != kadt.TaskPublish && result.Err == nil {
		holders = []int{len(result.Peers)}
	} else if len(holders) == 0 {
		holders = make([]int, len(j.page.Items))
	}
	items := slices.Clone(j.page.Items[:len(holders)])
	for i, n := range holders {
		items[i].Pending = n == 0
		if n > 0 {
			items[i].Published, items[i].Holders = now, n
		}
	}
	items[0].Successor = result.Value
	return items
}

func (s *Sweep) retryLater(now kadt.Time) {
	if s.failingSince = cmp.Or(s.failingSince, now); s.retryAt == kadt.Never {
		s.retryAt = now.Add(min(s.retry, s.cfg.RepublishInterval/4))
		s.retry = min(2*s.retry, maxRetry)
	}
}

// end saves a job's last items, and moves the cursor past its region.
func (s *Sweep) end(j *job, items []kadt.Item, out []kadt.Command) []kadt.Command {
	save := &kadt.Page{Items: items}
	if j.lane == cycle {
		share, _ := bits.Mul64(uint64(s.cfg.RepublishInterval), j.page.To-s.cursor.Position)
		s.cursor.Position, s.cursor.Due = j.page.To+1, s.cursor.Due.Add(time.Duration(share+1))
		save.Cursor = new(s.cursor)
	}
	if *j = (job{lane: j.lane}); len(items) == 0 && save.Cursor == nil {
		return out
	}
	return append(out, kadt.Command{Kind: kadt.Save, Page: save})
}
