package query

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/kadenza-dht/kadenza/internal/basic/region"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/internal/upkeep/republish"
	"github.com/kadenza-dht/kadenza/kadt"
)

// maxPagesAtOnce bounds the writes that a [byRegion] has under way.
const maxPagesAtOnce = 8

// byRegion announces or withdraws a batch of keys, once. Like the [Sweep] it works by region, but its
// keys are in its task and not in the store, and it tries none of them a second time.
//
// It has no deadline of its own, since the write of each page has one.
type byRegion struct {
	task    *kadt.Task
	setting Setting
	// left holds the runs of items that are still to be written, and running the writes of others.
	left    [][]kadt.Item
	running []*kadt.Task
	// tasks counts those that have been run, and is the tag index of the last.
	tasks int
	// missed counts the items that no majority has taken, and cause is the first error.
	missed int
	cause  error
	// owed has the holders that a withdrawal has not reached.
	owed []*kadt.Peer
	// unfinished counts the writes that have not ended. One goes on after its majorities.
	unfinished     int
	returned, done bool
}

func newByRegion(task *kadt.Task, s Setting) *byRegion {
	m := &byRegion{task: task, setting: s}
	if len(task.Items) > 0 {
		m.left = append(m.left, task.Items)
	}
	return m
}

// Step implements [kadt.Machine].
func (m *byRegion) Step(_ kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch {
	case m.done:
		return out
	case ev.Kind == kadt.Cancel && !m.returned:
		return m.end(kadt.ErrCanceled, out)
	case ev.Kind == kadt.Finished:
		m.finished(&ev)
	}
	for len(m.left) > 0 && len(m.running) < maxPagesAtOnce {
		task := m.taskFor(m.takePage())
		m.running = append(m.running, task)
		m.unfinished++
		out = append(out, kadt.Command{Kind: kadt.Run, Task: task})
	}
	switch {
	case m.unfinished == 0:
		return m.end(m.verdict(), out)
	case len(m.running) == 0 && !m.returned:
		// The writes would end with this operation, so it lasts until they have reached the slow.
		m.returned = true
		return append(out, kadt.Command{Kind: kadt.Return, Result: &kadt.Result{Err: m.verdict()}})
	default:
		return out
	}
}

// Deadline implements [kadt.Machine].
func (m *byRegion) Deadline() (kadt.Time, bool) { return kadt.Never.Due() }

// takePage returns the next items that lie in one region.
func (m *byRegion) takePage() []kadt.Item {
	last := len(m.left) - 1
	items := m.left[last]
	if m.task.Via != nil { // there is no survey to share
		m.left = m.left[:last]
		return items
	}
	end := region.End(items[0].Target.Key.Head(), region.Depth(m.setting.Size, m.setting.Config.BucketSize))
	n := 1
	for n < min(len(items), republish.ItemsPerServer) && items[n].Target.Key.Head() <= end {
		n++
	}
	m.left = m.left[:last]
	if n < len(items) {
		m.left = append(m.left, items[n:])
	}
	return items[:n]
}

func (m *byRegion) taskFor(items []kadt.Item) *kadt.Task {
	m.tasks++
	task := republish.Task(items, m.task.Peers, m.setting.Config)
	task.Tag = kadt.Tag{Purpose: forPage, Index: m.tasks}
	switch {
	case m.task.Kind == kadt.TaskWithdraw:
		task.Kind, task.Via = kadt.TaskWithdrawRegion, m.task.Via
	case len(items) == 1:
		task.Kind = kadt.TaskProvide // one item needs no survey
	}
	return task
}

// finished takes the first result of a write, which comes once its items have their majorities.
func (m *byRegion) finished(ev *kadt.Event) {
	if ev.IsFinal() {
		m.unfinished--
		m.owed = append(m.owed, ev.Result.Owed...)
	}
	i := slices.IndexFunc(m.running, func(task *kadt.Task) bool { return task.Tag == ev.Tag() })
	if i < 0 {
		return
	}
	task, result := m.running[i], ev.Result
	m.running = slices.Delete(m.running, i, i+1)
	if len(result.Items) == 0 {
		if result.Err != nil {
			m.miss(len(task.Items), result.Err)
		}
		return
	}
	for _, item := range result.Items {
		if item.Pending {
			m.miss(1, cmp.Or(result.Err, result.Shortfall))
		}
	}
	// TaskPublish stops short of its page if the region has more servers than it can list.
	if rest := task.Items[len(result.Items):]; len(rest) > 0 {
		m.left = append(m.left, rest)
	}
}

// miss keeps the first cause for which it is worth trying again, or else the last.
func (m *byRegion) miss(items int, cause error) {
	m.missed += items
	if m.cause == nil || errors.Is(m.cause, kadt.ErrCannotWithdraw) {
		m.cause = cause
	}
}

func (m *byRegion) verdict() error {
	if m.missed == 0 {
		return nil
	}
	done := "announced"
	if m.task.Kind == kadt.TaskWithdraw {
		done = "withdrawn"
	}
	return fmt.Errorf("%d of %s could not be %s: %w", m.missed, words.Count(len(m.task.Items), "key"), done, cmp.Or(m.cause, kadt.ErrNotStored))
}

func (m *byRegion) end(err error, out []kadt.Command) []kadt.Command {
	m.done = true
	sortByDistance(m.owed, kadt.Key{})
	owed := slices.CompactFunc(m.owed, func(a, b *kadt.Peer) bool { return a.Key() == b.Key() })
	return append(out, kadt.Command{Kind: kadt.Done, Result: &kadt.Result{Err: err, Owed: owed}})
}
