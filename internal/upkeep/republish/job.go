package republish

import (
	"cmp"
	"math"
	"slices"

	"github.com/kadenza-dht/kadenza/internal/replica"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// ItemsPerServer bounds the batch that one server gets, on average.
	ItemsPerServer = 4096
	// maxHalvings is how often failures may halve that.
	maxHalvings = 6
)

// job publishes one range of keys, a page at a time:
//
//	Load ──► Loaded ──► Run ──► Finished ──► Save ──► Load, if the range has more
type job struct {
	schedule schedule
	busy     bool
	// page is what is being loaded or published.
	page kadt.Page
	// task is nil while the page is being loaded.
	task *kadt.Task
	// outdated says that keys have been withdrawn meanwhile, so that the page may still have some.
	outdated bool
}

// schedule says where a job slot gets its ranges from.
type schedule uint8

const (
	byNewKeys schedule = iota
	byPass
	byCycle
	byFollow
)

func newJobs() (jobs []job) {
	slots := [...]int{byNewKeys: 4, byPass: 4, byCycle: 1, byFollow: 2}
	for kind, count := range slots {
		for range count {
			jobs = append(jobs, job{schedule: schedule(kind)})
		}
	}
	return jobs
}

// load asks the driver for the job's next page.
func (s *Sweep) load(j *job, out []kadt.Command) []kadt.Command {
	// Each item goes to k of the region's servers, so more servers can take more items.
	// A region is sized for 4·k at most.
	servers := math.Ldexp(s.size(), -s.regionDepth())
	factor := min(max(servers/float64(s.cfg.BucketSize), 1), 4)
	j.task, j.page.Items = nil, nil
	j.page.Limit = int(ItemsPerServer*factor) >> s.halvings
	return append(out, kadt.Command{Kind: kadt.Load, Page: new(j.page)})
}

// loaded has a page published.
func (s *Sweep) loaded(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	slot := ev.Page.Job
	if slot < 0 || slot >= len(s.jobs) {
		return out
	}
	j := &s.jobs[slot]
	switch {
	case !j.busy || j.task != nil:
		return out // it has asked for no page
	case j.outdated:
		j.outdated = false
		return s.load(j, out)
	case ev.LoadFailed() || ev.Peer == nil: // without ourselves there is no provider to name
		s.retry.failed(now, s.cfg)
		if j.schedule == byCycle {
			s.cycle.postpone(now.Add(minRetry))
		}
		if j.schedule == byFollow {
			s.fellShort(now)
		}
		j.busy = false
		return out
	case len(ev.Page.Items) == 0:
		return s.end(j, nil, out)
	default:
		j.page.Items, j.page.More = ev.Page.Items, ev.Page.More
		j.task = s.taskFor(now, j, ev.Peer)
		s.self, s.moves.given = ev.Peer, s.moves.self
		s.tasks++
		j.task.Tag = kadt.Tag{Purpose: forSweep, Index: s.tasks}
		return append(out, kadt.Command{Kind: kadt.Run, Task: j.task})
	}
}

// taskFor returns the operation that publishes a job's page.
func (s *Sweep) taskFor(now kadt.Time, j *job, self *kadt.Peer) *kadt.Task {
	items := j.page.Items
	task := Task(items, []*kadt.Peer{self}, s.cfg)
	task.Follow = j.schedule == byFollow
	if len(items) > 1 || task.Follow {
		return task
	}
	// One item needs no survey. But a value that was not written just now may have been
	// replaced since, and only TaskPublish reads it before it writes.
	item := items[0]
	// The clock alone does not show that, since it may have stood still while the node was off.
	justWritten := j.schedule == byNewKeys && item.Holders == 0 && now.Sub(item.Published) < s.cfg.OperationTimeout
	switch {
	case item.Value == nil:
		task.Kind = kadt.TaskProvide
	case justWritten:
		task.Kind, task.Value, task.Stamp, task.Extra = kadt.TaskPutValue, item.Value, item.Stamp, item.Extra
	}
	return task
}

// Task returns the operation that writes the items of one region.
func Task(items []kadt.Item, self []*kadt.Peer, cfg *kadt.Config) *kadt.Task {
	task := &kadt.Task{Kind: kadt.TaskPublish, Target: items[0].Target, Items: items, Peers: self}
	// The limit is generous: a batch gets several request timeouts, and yields to the
	// requests of other calls.
	task.Timeout = 10 * cfg.OperationTimeout
	return task
}

// published saves how a page has fared, and goes on with the job's range.
func (s *Sweep) published(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	slot := slices.IndexFunc(s.jobs, func(j job) bool { return j.task != nil && j.task.Tag == ev.Tag() })
	if slot < 0 {
		return out
	}
	j := &s.jobs[slot]
	// A single write is followed to its end, so that all its holders are counted.
	if j.task.Kind != kadt.TaskPublish && !ev.IsFinal() {
		return out
	}

	items := s.itemsAfter(now, j, ev.Result)
	s.noteResult(now, j, items, ev.Result)
	changed := items
	if j.schedule == byFollow {
		changed = followedItems(j.page.Items, items)
	} else {
		s.totals.add(items)
	}

	// TaskPublish stops short of its page if the region has more servers than it can list.
	last := items[len(items)-1].Target.Key.Head()
	wholeRangeDone := len(items) == len(j.page.Items) && !j.page.More
	if wholeRangeDone || last >= j.page.To {
		return s.end(j, changed, out)
	}
	j.page.From = last + 1
	out = append(out, kadt.Command{Kind: kadt.Save, Page: &kadt.Page{Items: changed}})
	return s.load(j, out)
}

// noteResult schedules what the items of a result still need.
func (s *Sweep) noteResult(now kadt.Time, j *job, items []kadt.Item, result *kadt.Result) {
	if slices.ContainsFunc(items, func(item kadt.Item) bool { return item.Pending }) {
		s.retry.failed(now, s.cfg)
		s.retry.cause = cmp.Or(result.Err, result.Shortfall, s.retry.cause)
		s.halvings = min(s.halvings+1, maxHalvings) // the batches may be too much for our link
	} else {
		s.halvings = max(s.halvings-1, 0)
	}
	s.notePublished(items)
	unfollowed := j.schedule == byFollow && result.Err != nil
	if unfollowed || result.Lacking > 0 || anyLacking(items) {
		s.fellShort(now)
	}
	if s.follow.enabled && !unfollowed {
		s.watchSome(now, items, result.Peers)
	}
}

// itemsAfter returns the first items of the job's page, one at least, as they stand
// after a result.
func (s *Sweep) itemsAfter(now kadt.Time, j *job, result *kadt.Result) []kadt.Item {
	// holders counts, for each item that the result covers, the servers that took it.
	var holders []int
	switch {
	case len(result.Items) > 0:
		return result.Items // TaskPublish has worked that out itself
	case j.task.Follow:
		return j.page.Items // it has learnt nothing
	case j.task.Kind != kadt.TaskPublish && result.Err == nil:
		holders = []int{len(result.Peers)} // the one item's write has succeeded
	case len(result.Holders) > 0:
		holders = result.Holders // a driver of the sweep may give counts alone
	default:
		holders = make([]int, len(j.page.Items)) // nothing was written
	}
	items := slices.Clone(j.page.Items[:len(holders)])
	for i, n := range holders {
		items[i].Pending, items[i].Lacking, items[i].Marks = n == 0, 0, nil
		if n > 0 {
			items[i].Published, items[i].Holders = now, n
		}
	}
	if s.follow.enabled && j.task.Kind != kadt.TaskPublish {
		var marks []replica.Mark
		for _, holder := range result.Peers {
			marks = append(marks, replica.MarkOf(holder.Key(), items[0].Target.Key))
		}
		items[0].Lacking, items[0].Marks = result.Lacking, replica.EncodeMarks(marks)
	}
	// A single value that was refused as stale comes back with the newer one, which is
	// then kept in its place.
	items[0].Successor, items[0].Stamp, items[0].Extra = result.Value, result.Stamp, result.Extra
	return items
}

// end frees a job's slot, and saves its last items and the cycle's progress.
func (s *Sweep) end(j *job, items []kadt.Item, out []kadt.Command) []kadt.Command {
	save := &kadt.Page{Items: items}
	if j.schedule == byCycle {
		s.cycle.advance(j.page.To)
		save.Cursor = new(s.cycle.cursor)
	}
	*j = job{schedule: j.schedule}
	if len(items) == 0 && save.Cursor == nil {
		return out
	}
	return append(out, kadt.Command{Kind: kadt.Save, Page: save})
}
