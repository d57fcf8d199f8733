// Package withdraw sees a node's withdrawals through, in the background and across restarts.
//
//	Withdrawn ──► LoadWithdrawal ──► WithdrawalLoaded ──► Run ──► Finished ──► EndWithdrawal
//	                    ▲                                            │
//	                    └────────── later, if some holder is owed it ┘
//
// The keys stay in the driver's store. A withdrawal ends when all its holders have confirmed it, or its records
// have expired. The [ledger] says who those holders are.
//
// It is pure.
package withdraw

import (
	"cmp"
	"errors"
	"iter"
	"math/bits"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxRunning bounds the withdrawals that are carried out at once, and maxWaiting those that wait. Any more
	// stay in the store until the next start.
	maxRunning, maxWaiting = 4, 1 << 16
	// The gaps between the attempts grow from minRetry to maxRetry.
	minRetry, maxRetry = 10 * time.Second, 15 * time.Minute
)

// Node is what the machine knows of the core.
type Node interface {
	Joined() bool
	// Stamp returns one that is greater than all before.
	Stamp() uint64
}

// Machine holds the withdrawals that have not ended.
type Machine struct {
	cfg    *kadt.Config
	node   Node
	ledger ledger
	// durable says that the store outlives the node, so that the ledger is worth saving.
	durable bool
	// waiting is sorted by when each is due.
	waiting, running []*job
}

type job struct {
	number int
	due    kadt.Time
	tries  int
	// owed is nil until the closest servers have confirmed.
	owed []*kadt.Peer
	// stamp is taken before the keys are loaded. An announcement that the store does not show then has a greater one.
	stamp  uint64
	loaded bool
}

// New returns a machine without withdrawals.
func New(cfg *kadt.Config, node Node) Machine { return Machine{cfg: cfg, node: node} }

// Step implements [kadt.Machine]. It takes the [kadt.Finished] of a caller's withdrawal too.
func (m *Machine) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch ev.Kind {
	case kadt.StoreOpened:
		m.durable = ev.IsDurable()
	case kadt.LedgerRestored:
		for _, h := range ev.Page.Ledger {
			m.ledger.add(now, h)
		}
	case kadt.Identified:
		m.follow(now, ev.Peer)
	case kadt.Withdrawn:
		m.schedule(&job{number: ev.Page.Job, due: now})
	case kadt.WithdrawalLoaded:
		out = m.loaded(now, &ev, out)
	case kadt.Finished:
		out = m.finished(now, &ev, out)
	default:
	}
	for now >= m.startTime() {
		j := m.waiting[0]
		j.stamp, j.loaded = m.node.Stamp(), false
		m.waiting, m.running = m.waiting[1:], append(m.running, j)
		out = append(out, kadt.Command{Kind: kadt.LoadWithdrawal, Page: &kadt.Page{Job: j.number}})
	}
	return m.ledger.save(out)
}

// Deadline implements [kadt.Machine].
func (m *Machine) Deadline() (kadt.Time, bool) {
	if len(m.ledger.unsaved) > 0 {
		return 0, true
	}
	return m.startTime().Due()
}

func (m *Machine) startTime() kadt.Time {
	if len(m.waiting) == 0 || len(m.running) == maxRunning || !m.node.Joined() {
		return kadt.Never
	}
	return m.waiting[0].due
}

// Unfinished counts the withdrawals that have not ended.
func (m *Machine) Unfinished() int { return len(m.waiting) + len(m.running) }

func (m *Machine) schedule(j *job) {
	if len(m.waiting) < maxWaiting {
		i, _ := slices.BinarySearchFunc(m.waiting, j.due+1, func(other *job, due kadt.Time) int { return cmp.Compare(other.due, due) })
		m.waiting = slices.Insert(m.waiting, i, j)
	}
}

func (m *Machine) retry(now kadt.Time, j *job) {
	j.due = now.Add(backoff.Policy{First: minRetry, Most: maxRetry}.Gap(j.tries))
	j.tries++
	m.schedule(j)
}

// take returns the job with a number, which is then no longer running. One that never was is a caller's.
func (m *Machine) take(number int) *job {
	i := slices.IndexFunc(m.running, func(j *job) bool { return j.number == number })
	if i < 0 {
		return &job{number: number}
	}
	j := m.running[i]
	m.running = slices.Delete(m.running, i, i+1)
	return j
}

func (m *Machine) loaded(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	i := slices.IndexFunc(m.running, func(j *job) bool { return j.number == ev.Page.Job && !j.loaded })
	switch {
	case i < 0:
		return out
	case ev.Detail != "":
		m.retry(now, m.take(ev.Page.Job))
		return out
	case len(ev.Page.Items) == 0:
		return end(m.take(ev.Page.Job), out)
	}
	j := m.running[i]
	j.loaded = true
	task := &kadt.Task{Kind: kadt.TaskWithdraw, Items: ev.Page.Items, Via: j.owed, Job: j.number, Stamp: j.stamp}
	return append(out, kadt.Command{Kind: kadt.Run, Task: task})
}

func (m *Machine) finished(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	if !ev.IsFinal() {
		return out
	}
	j := m.take(ev.Task.Job)
	switch err := ev.Result.Err; {
	case err != nil && !errors.Is(err, kadt.ErrCannotWithdraw):
	case len(ev.Result.Owed) > 0:
		j.owed = ev.Result.Owed
	default:
		return end(j, out)
	}
	m.retry(now, j)
	return out
}

func end(j *job, out []kadt.Command) []kadt.Command {
	return append(out, kadt.Command{Kind: kadt.EndWithdrawal, Page: &kadt.Page{Job: j.number}})
}

// Sent notes a Send of provider records.
func (m *Machine) Sent(now kadt.Time, cmd *kadt.Command) {
	head := cmd.Peer.Key().Head()
	radius := head ^ kadt.KeyOf(cmd.Request.Key).Head()
	for _, record := range cmd.Batch {
		radius = max(radius, head^kadt.KeyOf(record.Key).Head())
	}
	// Both figures are rounded up, so that the entry seldom has to be saved.
	const radiusBits, steps = 4, 8
	radius |= 1<<max(bits.Len64(radius)-radiusBits, 0) - 1
	lifetime := min(cmp.Or(cmd.Request.Lifetime, m.cfg.ProviderLifetime), m.cfg.ProviderLifetime) + m.cfg.OperationTimeout
	step := kadt.Time(lifetime / steps)
	changed := m.ledger.add(now, kadt.Holder{Peer: cmd.Peer, Radius: radius, Until: (now.Add(lifetime)/step + 1) * step})
	if changed && m.durable {
		m.ledger.touch(cmd.Peer.Key())
	}
}

// Holders yields the servers that may still have a record.
func (m *Machine) Holders(now kadt.Time) iter.Seq[kadt.Holder] {
	return func(yield func(kadt.Holder) bool) {
		for n := 0; m.ledger.pages != nil && n < len(m.ledger.pages); n++ {
			for _, h := range m.ledger.pages[n] {
				if now < h.Until && !yield(h) {
					return
				}
			}
		}
	}
}

// Wants reports whether an [kadt.Identified] event is about a holder.
func (m *Machine) Wants(ev *kadt.Event) bool {
	if !ev.IsServer() || m.ledger.pages == nil {
		return false
	}
	_, i := m.ledger.find(ev.Peer.Key())
	return i >= 0
}

// follow takes a holder that has connected. It may be back, or have moved.
func (m *Machine) follow(now kadt.Time, p *kadt.Peer) {
	page, i := m.ledger.find(p.Key())
	if i >= 0 && len(p.Addrs()) > 0 {
		(*page)[i].Peer = p
	}
	soon := now.Add(minRetry)
	for _, j := range m.waiting {
		if j.due > soon && slices.ContainsFunc(j.owed, func(owed *kadt.Peer) bool { return owed.Key() == p.Key() }) {
			j.due = soon
		}
	}
	slices.SortStableFunc(m.waiting, func(a, b *job) int { return cmp.Compare(a.due, b.due) })
}
