package query

import (
	"github.com/kadenza-dht/kadenza/internal/replica"
	"github.com/kadenza-dht/kadenza/kadt"
)

// getValue reads a value, and passes on each version that is better than the last.
//
// The caller returns at a quorum of valid copies. Short of that, close peers that
// are slow get a while longer. The read then goes on until they have all answered or
// failed, and sends the best version to those of the closest peers that lack it.
type getValue struct {
	operation
	record replica.Record
	// passedOn is the version that the caller was last given.
	passedOn *kadt.Record
}

func newGetValue(now kadt.Time, task *kadt.Task, s Setting) *getValue {
	own := kadt.Record{Key: task.Target.Preimage, Value: task.Value, Received: task.Written, Stamp: task.Stamp, Extra: task.Extra}
	g := &getValue{record: replica.Sought(s.Config, own)}
	g.record.Reserve(2 * s.Config.BucketSize)
	g.begin(now, task, s, kadt.GetValue, s.Config.BucketSize)
	return g
}

// Step implements [kadt.Machine].
func (g *getValue) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if g.done {
		return out
	}
	if err := g.interrupted(now, &ev); err != nil {
		if g.returned {
			err = nil
		}
		return g.end(err, g.passOn(out))
	}
	g.record.Take(now, &ev)
	g.record.Show(now, ev.Peer, g.answer(&ev))
	if ev.Kind == kadt.Judged && g.record.Judged(ev.Verdict) {
		out = g.passOn(out)
	}
	if g.record.Unjudged() {
		return g.advance(now, &ev, g.record.Judge(out))
	}

	// A crowd could make a quorum for an old version, and so could the peers of a false cache.
	early := !g.returned && !g.walk.surrounded && g.quorate() && g.walk.checked()
	if early && (g.task.ReadOnly || !g.walk.closedIn()) {
		return g.end(nil, g.passOn(out))
	}
	out = g.advance(now, &ev, out)
	if g.walk.finished() {
		satisfied := g.returned || g.quorate()
		if !satisfied {
			g.beginGrace(now)
		}
		if satisfied || !g.awaitsSlow() {
			return g.conclude(out)
		}
	}
	if early {
		return g.returnValue(out)
	}
	return out
}

// quorate reports whether enough valid copies have come. Among versions that rank
// equal, one must also have the majority that a later write would have had.
func (g *getValue) quorate() bool {
	if g.task.Count <= 0 || g.record.ValidCopies() < g.task.Count {
		return false
	}
	return !g.record.Contested() || 2*g.record.Votes() > g.walk.setting.Config.BucketSize
}

// passOn gives the caller the latest version, unless there is none or it has had that one.
func (g *getValue) passOn(out []kadt.Command) []kadt.Command {
	latest := g.record.Latest()
	if latest == nil {
		return out
	}
	g.result.Written, g.result.Stamp, g.result.Extra = g.record.Written(), g.record.Stamp(), g.record.Extra()
	if latest == g.passedOn {
		return out
	}
	g.passedOn, g.result.Value = latest, latest.Value
	return append(out, kadt.Command{Kind: kadt.Found, Record: latest})
}

func (g *getValue) returnValue(out []kadt.Command) []kadt.Command {
	out = g.passOn(out)
	return g.returnEarly(kadt.Result{Value: g.result.Value, Written: g.result.Written, Stamp: g.result.Stamp, Extra: g.result.Extra}, out)
}

// conclude acts on a walk that has finished. A late reply can bring it here again.
func (g *getValue) conclude(out []kadt.Command) []kadt.Command {
	if g.record.Latest() == nil {
		return g.end(g.finalError(kadt.ErrNotFound), out)
	}
	out = g.passOn(out)
	if err := g.incomplete(); err != nil && !g.returned && !g.quorate() {
		return g.end(err, out)
	}
	if g.task.ReadOnly {
		return g.end(nil, out)
	}
	out = g.repair(out)
	switch {
	case !g.record.Busy() && g.walk.slow() == 0:
		g.result.Holders = []int{g.holders()}
		return g.end(nil, out)
	case !g.returned:
		return g.returnValue(out)
	default:
		return out
	}
}

// repair sends the latest version to the closest peers that lack it. If servers differ among
// equals, a write may be under way, and a repair could undo it.
func (g *getValue) repair(out []kadt.Command) []kadt.Command {
	if g.record.Contested() {
		return out
	}
	for _, c := range g.walk.near {
		if g.record.Lacks(c.peer) {
			g.result.Lacking++
			out = g.record.Write(c.peer, out)
		}
	}
	return out
}

func (g *getValue) holders() (n int) {
	for _, c := range g.record.Copies() {
		if g.record.Holds(c.Server) {
			n++
		}
	}
	return n
}
