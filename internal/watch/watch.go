package watch

import (
	"cmp"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// A watch has wantedHolds servers hold its read, and polls with fewer than enoughHolds. That many leave two
	// witnesses if one lies.
	wantedHolds, enoughHolds = 5, 3
	// Trouble leads to a new lookup after minGap. If it goes on, the gaps grow to maxGap intervals.
	minGap, maxGap = time.Second, 4
	forWatch       = "watch"
)

// Params is what a watch needs of its node.
type Params struct {
	Self   kadt.Key
	Swarm  *kadt.Swarm
	Config *kadt.Config
	// Salt is random. It spreads the watchers of one key over its servers.
	Salt uint64
	// Holding reports whether a server holds a read of ours already, for any watch.
	Holding func(kadt.Key) bool
}

// subject is what is watched.
type subject interface {
	// show takes a server's new answer. It reports whether only the other servers can tell what that means.
	show(now kadt.Time, s *server, reply *kadt.Message) (doubt bool)
	judged(kadt.Verdict)
	// report emits what the caller has not been told. found is when the last lookup succeeded.
	report(now, found kadt.Time, out []kadt.Command) []kadt.Command
}

// Machine is one watch. It ends only when it is canceled, and wants a [kadt.Rejoin] when the node has joined.
type Machine struct {
	Params
	target   kadt.Target
	question kadt.MessageType
	interval time.Duration
	subject  subject
	neighbourhood

	// lookupDue is kadt.Never while a lookup is under way. found is when the last one succeeded.
	lookupDue, found kadt.Time
	lookups          backoff.Gate
	surrounded       bool
	// settling says that the servers are new, and that nothing is reported until they have answered.
	settling bool
	// polled is when all servers were last asked, and doubted says that they are to be asked again.
	polled       kadt.Time
	doubted      bool
	paused, done bool
}

// New returns the machine for a [kadt.TaskWatchValue] or a [kadt.TaskWatchProviders].
func New(now kadt.Time, task *kadt.Task, p Params) *Machine {
	m := &Machine{Params: p, target: task.Target, lookupDue: now, settling: true}
	m.interval = cmp.Or(p.Config.WatchInterval, kadt.DefaultConfig().WatchInterval)
	m.servers = []*server{{due: now, holds: true}}
	if task.Kind == kadt.TaskWatchValue {
		m.question, m.subject = kadt.GetValue, &value{neighbourhood: &m.neighbourhood, key: task.Target.Preimage}
	} else {
		m.question, m.subject = kadt.GetProviders, newProviders(&m.neighbourhood, &p)
	}
	return m
}

// Step implements [kadt.Machine].
func (m *Machine) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch {
	case m.done:
		return out
	case ev.Kind == kadt.Cancel:
		m.done = true
		return append(out, kadt.Command{Kind: kadt.Done, Result: &kadt.Result{Err: kadt.ErrCanceled}})
	}
	m.take(now, &ev)
	if m.paused {
		return out
	}
	if now >= m.lookupDue {
		m.lookupDue = kadt.Never
		out = append(out, kadt.Command{Kind: kadt.Run, Task: &kadt.Task{Kind: kadt.TaskClosest, Target: m.target, Follow: true}})
	}
	m.settling = m.settling && (m.polled == 0 || slices.ContainsFunc(m.servers, (*server).awaited))
	if !m.settling {
		m.chooseHolders(now)
		out = m.subject.report(now, m.found, out)
	}
	if now >= m.pollTime() {
		m.poll(now)
	}
	for _, s := range m.servers {
		if now >= s.due {
			out = m.ask(now, s, out)
		}
	}
	return out
}

// Deadline implements [kadt.Machine].
func (m *Machine) Deadline() (kadt.Time, bool) {
	if m.done || m.paused {
		return kadt.Never.Due()
	}
	due := min(m.lookupDue, m.pollTime())
	for _, s := range m.servers {
		due = min(due, s.due)
	}
	return due.Due()
}

func (m *Machine) take(now kadt.Time, ev *kadt.Event) {
	switch ev.Kind {
	case kadt.Pause:
		m.paused = true
	case kadt.Resume:
		m.paused, m.lookups = false, backoff.Gate{}
		m.lookAgain(now)
	case kadt.Rejoin:
		m.lookups = backoff.Gate{}
		m.lookAgain(now)
	case kadt.Finished:
		m.lookedUp(now, ev.Result)
	case kadt.Judged:
		m.subject.judged(ev.Verdict)
	case kadt.SelfAnswered:
		m.outcome(now, m.servers[0], ev)
	case kadt.Replied, kadt.Failed, kadt.Overdue:
		if i := slices.IndexFunc(m.servers, func(s *server) bool { return s.request == ev.Request }); i > 0 && ev.Request != nil {
			m.outcome(now, m.servers[i], ev)
		}
	default:
	}
}

// lookAgain asks for a lookup, because the closest servers may have changed.
func (m *Machine) lookAgain(now kadt.Time) {
	if m.lookupDue != kadt.Never {
		m.lookupDue = min(m.lookupDue, max(now, m.lookups.Opens()))
	}
}

// lookedUp keeps the servers that the watch has, if the lookup has failed.
func (m *Machine) lookedUp(now kadt.Time, result *kadt.Result) {
	m.lookups.Pass(now, backoff.Policy{First: minGap, Most: maxGap * m.interval})
	m.lookupDue = min(m.lookups.Opens(), now.Add(m.interval))
	if result.Err == nil {
		m.lookupDue, m.found, m.surrounded = now.Add(max(m.Config.RefreshInterval, m.interval)), now, result.Surrounded
	}
	if result.Err == nil || len(m.servers) == 1 {
		m.replace(result.Peers)
		m.settling = true
		m.poll(now)
	}
}

// pollTime is when all servers that hold no read are next asked.
func (m *Machine) pollTime() kadt.Time {
	switch {
	case m.settling:
		return kadt.Never
	case m.doubted:
		return m.polled.Add(minGap)
	case m.polls():
		return m.polled.Add(m.interval)
	default:
		return kadt.Never
	}
}

// polls is true around a surrounded key too, since those who hold the read may all be of the crowd.
func (m *Machine) polls() bool {
	return m.surrounded || m.holders() < min(enoughHolds, len(m.others()))
}

func (m *Machine) poll(now kadt.Time) {
	m.polled, m.doubted = max(now, 1), false
	for _, s := range m.others() {
		if s.request == nil {
			s.due = now
		}
	}
}

// chooseHolders prefers the servers that we have a connection to keep for anyway, and then the closer half,
// which newcomers displace last.
func (m *Machine) chooseHolders(now kadt.Time) {
	rank := func(i int, s *server) uint64 {
		r := (s.peer.Key().Head() ^ m.Salt) * 0x9e3779b97f4a7c15 >> 2
		if 2*i >= m.Config.BucketSize {
			r |= 1 << 62
		}
		if !m.Holding(s.peer.Key()) {
			r |= 1 << 63
		}
		return r
	}
	for m.holders() < wantedHolds {
		best, others := -1, m.others()
		for i, s := range others {
			if s.offers && !s.holds && s.request == nil && (best < 0 || rank(i, s) < rank(best, others[best])) {
				best = i
			}
		}
		if best < 0 {
			return
		}
		others[best].holds, others[best].due = true, now
	}
}

func (m *Machine) ask(now kadt.Time, s *server, out []kadt.Command) []kadt.Command {
	w := &kadt.Watch{Version: s.version}
	if s.holds {
		w.Hold = m.interval
	}
	s.begin(now, &kadt.Message{Type: m.question, Key: m.target.Preimage, Watch: w, Tag: kadt.Tag{Purpose: forWatch}})
	if s.peer == nil {
		return append(out, kadt.Command{Kind: kadt.AskSelf, Request: s.request})
	}
	return append(out, kadt.NewSend(s.peer, s.request))
}

func (m *Machine) outcome(now kadt.Time, s *server, ev *kadt.Event) {
	switch {
	case s.request == nil:
		return
	case ev.Kind == kadt.Overdue:
		s.slow = true
		return
	}
	request, reply := s.request, ev.Reply
	s.request = nil
	if ev.Kind == kadt.Failed || reply == nil {
		m.failed(now, s, ev.Cause)
		return
	}
	news := reply.Watch == nil || reply.Watch.Version != s.version || s.version == 0
	if news {
		doubt := m.subject.show(now, s, reply)
		if doubt && request.Blocks() { // any other answer is part of a poll
			m.doubted = true
		}
	}
	s.version, s.offers = 0, false
	if w := reply.Watch; w != nil {
		// One that says it holds, and comes back at once with nothing, would have us ask for ever.
		hasty := request.Blocks() && !news && now.Sub(s.asked) < m.interval/2
		s.version, s.offers = w.Version, w.Holds && !hasty
	}
	switch {
	case s.holds && (s.offers || s.peer == nil):
		s.due = s.nextTurn(now)
	case s.holds: // it may have been displaced
		s.holds = false
		m.lookAgain(now)
	case !m.settling && m.polls() && m.namesNewcomer(reply.Closer):
		m.lookAgain(now)
	}
}

// failed leaves a server its last answer, until a lookup has shown that it is gone.
func (m *Machine) failed(now kadt.Time, s *server, cause kadt.Cause) {
	if s.peer == nil {
		s.due = now.Add(m.interval)
		return
	}
	s.holds, s.offers = false, false
	if !cause.IsLocal() {
		m.lookAgain(now)
	}
}

// namesNewcomer reports whether some peers belong among the closest, and are not there.
func (m *Machine) namesNewcomer(named []*kadt.Peer) bool {
	others := m.others()
	return slices.ContainsFunc(named, func(p *kadt.Peer) bool {
		closer := len(others) < m.Config.BucketSize || m.target.Key.CompareDistance(p.Key(), others[len(others)-1].peer.Key()) < 0
		return closer && p.Key() != m.Self && m.find(p.Key()) == nil
	})
}
