package query

import (
	"cmp"
	"fmt"
	"iter"
	"time"

	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Setting is what the node knows when an operation starts.
type Setting struct {
	Self   kadt.Key
	Swarm  *kadt.Swarm
	Config *kadt.Config
	// Seeds are the peers to start from, closest first.
	Seeds []*kadt.Peer
	// Quick are a few of the seeds that have been quick to answer.
	Quick []*kadt.Peer
	// Cached are the peers that the cache has near the target, and Coverage says how many of the
	// closest that is. Unless it is thin, the k closest come first, and the quickest first of those.
	Cached   []*kadt.Peer
	Coverage Coverage
	// ReplyTime is how long most replies take that need a dial. A peer that is known to be dead
	// gets as long to show that it is back. With zero, no overdue peer gets more time.
	ReplyTime time.Duration
	// WriteQuorum is how many servers must confirm a write. Zero is a majority.
	WriteQuorum int
	// Size estimates the number of servers. Zero is unknown.
	Size float64
	// Spares is how many of a key's closest peers are likely to be dead or slow. A read
	// asks as many extra peers in its last round.
	Spares int
	// Salt is random.
	Salt uint64
	// MaxSilence is how many requests in a row may go unanswered before the
	// operation checks our own link. Zero never checks.
	MaxSilence int
	// Table, if set, returns all peers of the table. A walk that meets a crowd needs
	// them, because the seeds of a node that lies near the crowd all belong to it.
	Table func() []*kadt.Peer
	// Dialing, if set, reports whether a request to a peer has to wait for a dial.
	Dialing func(*kadt.Peer) bool
	// Unaddressed says that we have no address to announce ourselves at.
	Unaddressed bool
	// Stamp is that of the operation's announcements or withdrawals. See [kadt.Message].
	Stamp uint64
	// Holders, if set, yields the servers that have been sent provider records of ours.
	Holders iter.Seq[kadt.Holder]
}

// announcement returns the ADD_PROVIDER of a task for one of its keys.
func (s *Setting) announcement(task *kadt.Task, key string) kadt.Message {
	lifetime := cmp.Or(task.Lifetime, s.Config.AnnouncementLifetime)
	return kadt.Message{Type: kadt.AddProvider, Key: key, Providers: task.Peers, Lifetime: lifetime, Stamp: s.Stamp}
}

// New returns the machine that carries out task. It begins at its first step,
// and ends with one [kadt.Done].
func New(now kadt.Time, task *kadt.Task, s Setting) kadt.Machine {
	switch task.Kind {
	case kadt.TaskClosest:
		return newClosest(now, task, s)
	case kadt.TaskFindPeer:
		return newFindPeer(now, task, s)
	case kadt.TaskGetValue:
		return newGetValue(now, task, s)
	case kadt.TaskFindProviders:
		return newFindProviders(now, task, s)
	case kadt.TaskPutValue, kadt.TaskProvide:
		if s.Unaddressed {
			return &immediate{err: errNoAddress(s.Swarm)}
		}
		return newStore(now, task, s)
	case kadt.TaskProvideMany:
		if s.Unaddressed {
			return &immediate{err: errNoAddress(s.Swarm)}
		}
		return newByRegion(task, s)
	case kadt.TaskWithdraw:
		return newByRegion(task, s)
	case kadt.TaskWithdrawRegion:
		return newWithdrawal(now, task, s)
	case kadt.TaskPublish:
		return newPublish(now, task, s)
	case kadt.TaskSurvey:
		return newSurvey(now, task, s)
	default:
		return &immediate{}
	}
}

// immediate is the operation that has nothing to do.
type immediate struct {
	err  error
	done bool
}

func (m *immediate) Step(_ kadt.Time, _ kadt.Event, out []kadt.Command) []kadt.Command {
	if m.done {
		return out
	}
	m.done = true
	return append(out, kadt.Command{Kind: kadt.Done, Result: &kadt.Result{Err: m.err}})
}

func (m *immediate) Deadline() (kadt.Time, bool) { return kadt.Never.Due() }

// operation is what all operations share: a walk, a deadline and one ending.
type operation struct {
	walk     walk
	task     *kadt.Task
	question kadt.Message
	deadline kadt.Time
	// graceEnds is when the wait for overdue peers ends. It is zero until that wait
	// has begun, and kadt.Never once it is over.
	graceEnds kadt.Time
	// returned says that the caller has its result, and can no longer cancel.
	returned, done bool
	// failures tell why, if no peer answers.
	failures reasons
	// limits holds the failures that were our own doing.
	limits reasons
	result kadt.Result
}

func (o *operation) begin(now kadt.Time, task *kadt.Task, s Setting, question kadt.MessageType, width int) {
	o.task = task
	o.question = kadt.Message{Type: question, Key: task.Target.Preimage, Tag: kadt.Tag{Purpose: forLookup}}
	o.deadline = now.Add(cmp.Or(task.Timeout, s.Config.OperationTimeout))
	o.result.Peers = make([]*kadt.Peer, 0, width)
	o.walk.begin(s, task.Target.Key, &o.question, width)
}

// Deadline implements [kadt.Machine].
func (o *operation) Deadline() (kadt.Time, bool) {
	return min(o.deadline, cmp.Or(o.graceEnds, kadt.Never), cmp.Or(o.walk.lastChance, kadt.Never)), !o.done
}

// beginGrace gives the close peers that are overdue a fifth of the request timeout, once.
// A search calls it when its walk has finished and it has not found enough.
func (o *operation) beginGrace(now kadt.Time) {
	if o.graceEnds == 0 && o.walk.slow() > 0 {
		o.graceEnds = now.Add(o.walk.setting.Config.RequestTimeout / 5)
	}
}

// awaitsSlow reports whether overdue peers are still within their grace.
func (o *operation) awaitsSlow() bool { return o.graceEnds != kadt.Never && o.walk.slow() > 0 }

// interrupted returns the error with which ev ends the operation, if it does.
func (o *operation) interrupted(now kadt.Time, ev *kadt.Event) error {
	switch {
	case ev.Kind == kadt.Cancel && !o.returned:
		return kadt.ErrCanceled
	case ev.Kind == kadt.Tick && now >= o.deadline:
		return kadt.ErrTimeout
	default:
		return nil
	}
}

// advance hands ev to the walk.
func (o *operation) advance(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	if isAbout(ev, forLookup) && ev.Kind == kadt.Failed {
		o.failures.add(ev)
	}
	if ev.Kind == kadt.Failed && ev.Cause.IsLocal() {
		o.limits.add(ev)
	}
	if ev.Kind == kadt.Tick && o.graceEnds != 0 && now >= o.graceEnds {
		o.graceEnds = kadt.Never
	}
	return o.walk.Step(now, *ev, out)
}

// answer returns the reply that ev brings to the operation's question, or nil.
func (o *operation) answer(ev *kadt.Event) *kadt.Message {
	if ev.Kind != kadt.Replied || !isAbout(ev, forLookup) {
		return nil
	}
	return ev.Reply
}

// incomplete returns an error if the walk has passed over a closer peer for a reason
// of ours. The operation can then claim neither success nor that nothing is there.
func (o *operation) incomplete() error {
	switch {
	case o.walk.passedOver():
		return o.limits.explain(kadt.ErrLimited)
	case o.walk.linkState() == peers.LinkDown:
		return fmt.Errorf("%w: all replies stopped during the lookup, so our own link may be down", kadt.ErrNoPeers)
	default:
		return nil
	}
}

// finalError returns the error with which a finished walk ends. That is err, which may be
// nil, unless the walk is incomplete or nobody has answered at all.
func (o *operation) finalError(err error) error {
	if incomplete := o.incomplete(); incomplete != nil {
		return incomplete
	}
	if !o.walk.heard {
		return o.failures.explain(kadt.ErrNoPeers)
	}
	return err
}

func errNoAddress(swarm *kadt.Swarm) error {
	return fmt.Errorf("%w: the host has no address within the swarm's scope to announce%s", kadt.ErrNotStored, peers.ScopeHint(swarm))
}

// returnEarly returns a result to the caller while the operation goes on.
func (o *operation) returnEarly(result kadt.Result, out []kadt.Command) []kadt.Command {
	o.returned = true
	o.describe(&result)
	return append(out, kadt.Command{Kind: kadt.Return, Result: &result})
}

func (o *operation) end(err error, out []kadt.Command) []kadt.Command {
	o.done, o.result.Err = true, err
	o.describe(&o.result)
	return append(out, kadt.Command{Kind: kadt.Done, Result: &o.result})
}

func (o *operation) describe(result *kadt.Result) {
	result.Surrounded = o.walk.surrounded
	for _, c := range o.walk.near {
		if c.replied {
			result.Hops = int(c.hop)
			return
		}
	}
}
