package query

import (
	"crypto/sha256"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// getValue reads a value. Each distinct version is judged once, outside the
// core, and each that is better than the last is passed on. The caller is let
// go at a quorum of valid copies. The walk then finishes, and those of the
// closest peers that lacked the best version are sent it.
type getValue struct {
	operation
	// versions are in order of arrival, and the first judged have a verdict.
	versions []version
	judged   int
	judging  bool
	// best indexes versions, or is -1.
	best   int
	copies []heldCopy

	repair kadt.Message
	// repairing says that the repairs are out, and repairs how many still are.
	repairing bool
	repairs   int
}

type version struct {
	digest [sha256.Size]byte
	// record is kept only while it may be the best.
	record *kadt.Record
	valid  bool
	count  int
}

type heldCopy struct {
	peer    *kadt.Peer
	version int
}

func newGetValue(now kadt.Time, task *kadt.Task, s Setting) *getValue {
	g := &getValue{best: -1, versions: make([]version, 0, 2), copies: make([]heldCopy, 0, 2*s.Config.BucketSize)}
	g.begin(now, task, s, kadt.GetValue, s.Config.BucketSize)
	if task.Value != nil {
		g.count(&kadt.Record{Key: task.Target.Preimage, Value: task.Value})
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
		return g.end(err, out)
	}
	if g.repairing {
		return g.repaired(&ev, out)
	}
	if reply := g.answer(&ev); reply != nil && reply.Record != nil && reply.Record.Key == g.question.Key {
		if g.versionOf(ev.Peer) < 0 {
			g.copies = append(g.copies, heldCopy{ev.Peer, g.count(reply.Record)})
		}
	} else if ev.Kind == kadt.Judged && g.judging {
		out = g.verdict(ev.Verdict, out)
	}
	if g.judged < len(g.versions) {
		return g.advance(now, &ev, g.judge(out))
	}

	// A crowd could make a quorum for an old version.
	quorate := !g.returned && !g.walk.surrounded && g.quorate()
	if quorate && (g.task.ReadOnly || !g.walk.closedIn()) {
		return g.end(nil, out)
	}
	switch out = g.advance(now, &ev, out); {
	case g.walk.finished() && g.best < 0:
		return g.end(g.emptyHanded(kadt.ErrNotFound), out)
	case g.walk.finished():
		return g.startRepair(out)
	case quorate:
		return g.letGo(kadt.Result{Value: g.result.Value}, out)
	default:
		return out
	}
}

// count books a copy, and returns the index of its version.
func (g *getValue) count(record *kadt.Record) int {
	digest := sha256.Sum256(record.Value)
	i := slices.IndexFunc(g.versions, func(v version) bool { return v.digest == digest })
	if i < 0 {
		i, g.versions = len(g.versions), append(g.versions, version{digest: digest, record: record})
	}
	g.versions[i].count++
	return i
}

// versionOf returns the version that p holds, or -1.
func (g *getValue) versionOf(p *kadt.Peer) int {
	for _, c := range g.copies {
		if sameKey(c.peer.Key(), p.Key()) {
			return c.version
		}
	}
	return -1
}

// judge asks about the next version. Each verdict may change the best, so they
// go one at a time.
func (g *getValue) judge(out []kadt.Command) []kadt.Command {
	if g.judging {
		return out
	}
	g.judging = true
	cmd := kadt.Command{Kind: kadt.Judge, Record: g.versions[g.judged].record}
	if g.best >= 0 {
		cmd.Best = g.versions[g.best].record
	}
	return append(out, cmd)
}

func (g *getValue) verdict(verdict kadt.Verdict, out []kadt.Command) []kadt.Command {
	v := &g.versions[g.judged]
	v.valid = verdict != kadt.Invalid
	if verdict == kadt.Better || v.valid && g.best < 0 {
		if g.best >= 0 {
			g.versions[g.best].record = nil
		}
		g.best, g.result.Value = g.judged, v.record.Value
		out = append(out, kadt.Command{Kind: kadt.Found, Record: v.record})
	} else {
		v.record = nil
	}
	g.judging = false
	g.judged++
	return out
}

func (g *getValue) quorate() bool {
	valid := 0
	for _, v := range g.versions {
		if v.valid {
			valid += v.count
		}
	}
	return g.task.Count > 0 && valid >= g.task.Count
}

func (g *getValue) startRepair(out []kadt.Command) []kadt.Command {
	g.repairing = true
	for _, c := range g.walk.near {
		if !g.task.ReadOnly && g.versionOf(c.peer) != g.best {
			g.repairs++
			out = append(out, kadt.Command{Kind: kadt.Send, Peer: c.peer, Request: &g.repair})
		}
	}
	if g.repairs == 0 {
		return g.end(nil, out)
	}
	if g.repair = putRequest(g.question.Key, g.result.Value); g.returned {
		return out
	}
	return g.letGo(kadt.Result{Value: g.result.Value}, out)
}

func (g *getValue) repaired(ev *kadt.Event, out []kadt.Command) []kadt.Command {
	if ev.Request == &g.repair && ev.Kind != kadt.Overdue {
		if g.repairs--; g.repairs == 0 {
			return g.end(nil, out)
		}
	}
	return out
}
