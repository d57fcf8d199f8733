package query

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// maxDials bounds the attempts to connect to the target.
const maxDials = 8

// findPeer walks towards a peer's ID, and dials each new address that it hears
// for the peer. It ends when a dial succeeds. The peer may be a client or sit
// behind a relay, so it is never asked anything.
type findPeer struct {
	operation
	// target has every address that has been dialled.
	target *kadt.Peer
	// outstanding counts the dials without an outcome, and timely those not overdue.
	dials, outstanding, timely int
	dialFailures               reasons
	// withheld says that a limit of ours has ended a dial.
	withheld bool
	// known are the peers that we start with, which may include the target.
	known []*kadt.Peer
}

func newFindPeer(now kadt.Time, task *kadt.Task, s Setting) *findPeer {
	f := &findPeer{known: slices.Concat(task.Peers, s.Seeds, s.Cached)}
	s.Coverage = Thin // the peer itself is quicker to try than all around it
	f.walk.rules.Except = task.Target.Key
	f.begin(now, task, s, kadt.FindNode, s.Config.BucketSize)
	return f
}

// Step implements [kadt.Machine].
func (f *findPeer) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if f.done {
		return out
	}
	if err := f.interrupted(now, &ev); err != nil {
		return f.conclude(err, out)
	}
	if ev.Request == nil && f.outstanding > 0 {
		if !ev.Late && (ev.Kind == kadt.Failed || ev.Kind == kadt.Overdue) {
			f.timely--
		}
		switch ev.Kind {
		case kadt.Replied:
			f.target = f.target.Merge(ev.Peer)
			return f.conclude(nil, out)
		case kadt.Failed:
			f.outstanding--
			f.dialFailures.add(&ev)
			f.withheld = f.withheld || ev.Cause.IsLocal()
		default:
		}
	}
	out = f.dial(f.known, out)
	f.known = nil
	if reply := f.answer(&ev); reply != nil {
		out = f.dial(reply.Closer, out)
	}
	// The walk rests while a dial is likely to end it.
	f.walk.setAlpha(f.walk.frugalAlpha())
	if f.timely > 0 {
		f.walk.setAlpha(0)
	}
	out = f.advance(now, &ev, out)
	if !f.walk.finished() || f.outstanding > 0 {
		return out
	}
	if f.withheld {
		return f.conclude(f.dialFailures.explain(kadt.ErrLimited), out)
	}
	f.beginGrace(now)
	switch {
	case f.awaitsSlow():
		return out
	case f.dials > 0 && f.incomplete() == nil:
		return f.conclude(f.dialFailures.explain(kadt.ErrNotFound), out)
	default:
		return f.conclude(f.finalError(kadt.ErrNotFound), out)
	}
}

// dial connects to the target if peers has a new address for it.
func (f *findPeer) dial(peers []*kadt.Peer, out []kadt.Command) []kadt.Command {
	i := slices.IndexFunc(peers, func(p *kadt.Peer) bool { return sameKey(p.Key(), f.task.Target.Key) })
	if i < 0 || f.dials == maxDials {
		return out
	}
	p := f.walk.setting.Swarm.Reachable(peers[i])
	tried := f.target != nil && f.target.Covers(p)
	switch {
	case len(p.Addrs()) == 0 || tried:
		return out
	case f.target == nil:
		f.target = p
	default:
		f.target = f.target.Merge(p)
	}
	f.dials++
	f.outstanding++
	f.timely++
	return append(out, kadt.NewSend(f.target, nil).WithoutBackoff())
}

func (f *findPeer) conclude(err error, out []kadt.Command) []kadt.Command {
	if f.target != nil {
		f.result.Peers = append(f.result.Peers, f.target)
	}
	return f.end(err, out)
}
