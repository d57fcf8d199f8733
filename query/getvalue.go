package query

import (
	"slices"

	"github.com/kadenza-dht/kadenza/internal/replica/lifetime"
	"github.com/kadenza-dht/kadenza/kadt"
)

// getValue reads a value, and passes on each version that is better than the last.
//
// The caller returns at a quorum of valid copies. Short of that, close peers that
// are slow get a while longer. The read then goes on until they have all answered or
// failed, and sends the best version to those of the closest peers that lack it.
type getValue struct {
	operation
	versions versions
	// passedOn is the record that the caller was last given.
	passedOn *kadt.Record

	// repair is the request that writes repairOf, and repaired lists who has been sent it.
	repair   *kadt.Message
	repairOf *kadt.Record
	repaired []*kadt.Peer
	// repairs counts the writes without an outcome, and mended those that have succeeded.
	repairs, mended int
}

func newGetValue(now kadt.Time, task *kadt.Task, s Setting) *getValue {
	g := &getValue{versions: versions{cfg: s.Config, all: make([]version, 0, 2), copies: make([]heldCopy, 0, 2*s.Config.BucketSize)}}
	g.begin(now, task, s, kadt.GetValue, s.Config.BucketSize)
	if task.Value != nil {
		g.versions.addOwn(&kadt.Record{Key: task.Target.Preimage, Value: task.Value, Received: task.Written})
	}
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
		return g.end(err, g.passOn(g.versions.latest(), out))
	}
	out = g.take(now, &ev, out)
	if g.versions.unjudged() {
		return g.advance(now, &ev, g.versions.judge(out))
	}

	// A crowd could make a quorum for an old version, and so could the peers of a false cache.
	early := !g.returned && !g.walk.surrounded && g.quorate() && g.walk.checked()
	if early && (g.task.ReadOnly || !g.walk.closedIn()) {
		return g.end(nil, g.passOn(g.versions.latest(), out))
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

// take books a copy, a verdict or the outcome of a repair.
func (g *getValue) take(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	switch {
	case ev.Kind == kadt.Judged:
		return g.passOn(g.versions.verdict(ev.Verdict), out)
	case ev.Request == nil || ev.Kind == kadt.Overdue:
	case isAbout(ev, forWrite):
		g.repairs--
		if ev.Kind == kadt.Replied {
			g.mended++
		}
	default:
		g.versions.add(now, ev.Peer, g.answer(ev), g.question.Key)
	}
	return out
}

// quorate reports whether enough valid copies have come. Among versions that rank
// equal, one must also have the majority that a later write would have had.
func (g *getValue) quorate() bool {
	if g.task.Count <= 0 || g.versions.validCopies() < g.task.Count {
		return false
	}
	return !g.versions.contested() || 2*g.versions.latest().votes > g.walk.setting.Config.BucketSize
}

// passOn gives the caller a version, unless that is nil or the last one given.
func (g *getValue) passOn(v *version, out []kadt.Command) []kadt.Command {
	if v == nil {
		return out
	}
	g.result.Written = v.written
	if v.record == g.passedOn {
		return out
	}
	g.passedOn, g.result.Value = v.record, v.record.Value
	return append(out, kadt.Command{Kind: kadt.Found, Record: v.record})
}

func (g *getValue) returnValue(out []kadt.Command) []kadt.Command {
	out = g.passOn(g.versions.latest(), out)
	return g.returnEarly(kadt.Result{Value: g.result.Value, Written: g.result.Written}, out)
}

// conclude acts on a walk that has finished. A late reply can bring it here again.
func (g *getValue) conclude(out []kadt.Command) []kadt.Command {
	latest := g.versions.latest()
	if latest == nil {
		return g.end(g.finalError(kadt.ErrNotFound), out)
	}
	out = g.passOn(latest, out)
	if err := g.incomplete(); err != nil && !g.returned && !g.quorate() {
		return g.end(err, out)
	}
	if g.task.ReadOnly {
		return g.end(nil, out)
	}
	out = g.sendRepairs(latest, out)
	switch {
	case g.repairs == 0 && g.walk.slow() == 0:
		g.result.Holders = []int{latest.copies + g.mended}
		return g.end(nil, out)
	case !g.returned:
		return g.returnValue(out)
	default:
		return out
	}
}

// sendRepairs sends the latest version to the closest peers that lack it, with the life that
// it has left. If servers differ among equals, a write may be under way, and a repair could
// undo it.
func (g *getValue) sendRepairs(latest *version, out []kadt.Command) []kadt.Command {
	if g.versions.contested() {
		return out
	}
	for _, c := range g.walk.near {
		if g.versions.holds(c.peer, latest) {
			continue
		}
		if g.repairOf != latest.record {
			g.repair = new(lifetime.Copy(g.question.Key, latest.record.Value, latest.written))
			g.repair.Tag.Purpose = forWrite
			g.repairOf, g.repaired = latest.record, nil
		}
		if !slices.Contains(g.repaired, c.peer) {
			g.repaired = append(g.repaired, c.peer)
			g.repairs++
			g.result.Lacking++
			out = append(out, kadt.NewSend(c.peer, g.repair))
		}
	}
	return out
}
