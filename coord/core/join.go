package core

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/internal/sends"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
)

// joining says whether the node has joined its swarm, and whether a call should wait for that.
// It only reads the machines.
type joining struct {
	// joins is the bootstrap's count, as far as the core has acted on it.
	joins  int
	search search
	// graceEnds is Config.JoinGrace after the start. Until then the application may still be
	// connecting its host.
	graceEnds kadt.Time

	cfg       *kadt.Config
	swarm     *kadt.Swarm
	table     *routing.Table
	admission *routing.Admission
	probe     *routing.Probe
	bootstrap *routing.Bootstrap
	book      *peers.Book
	sends     *sends.Machine
}

// search is how the node's search for servers stands.
type search uint8

const (
	notBegun  search = iota
	underWay         // or it has found some
	exhausted        // it has tried all that it had, and has heard of no server since
)

// follow comes after each change of the machines.
func (j *joining) follow() {
	// A node whose link is down never stops trying.
	triedAll := !j.trying() || (j.joins > 0 && j.probe.Silent())
	switch {
	case j.search == notBegun && j.trying(), j.search == exhausted && j.table.Live() > 0:
		j.search = underWay
	case j.search == underWay && j.table.Live() == 0 && triedAll:
		j.search = exhausted
	}
}

// serverSeen takes the news that a connected peer says that it is a server.
func (j *joining) serverSeen() { j.search = min(j.search, underWay) }

// trying reports whether something under way may yet bring us a first server.
func (j *joining) trying() bool { return j.bootstrap.Busy() || j.sends.Busy() }

func (j *joining) hasServers() bool { return j.table.Live() > 0 && !j.probe.Offline() }

func (j *joining) joined() bool { return j.joins > 0 && j.hasServers() }

// deserted reports whether all servers that the node knew have left, or stay silent.
func (j *joining) deserted() bool {
	allEvicted := j.joins > 0 && j.table.Len() == 0
	return j.table.Live() == 0 && (allEvicted || j.probe.Silent())
}

// worthAsking reports whether the table has peers that may answer. After an outage it holds only
// suspects, and trying them is the quickest way back.
func (j *joining) worthAsking() bool { return j.table.Len() > 0 && !j.deserted() }

// ready reports whether a task can begin.
func (j *joining) ready(task *kadt.Task) bool {
	switch task.Kind {
	case kadt.TaskJoin:
		return j.joined()
	case kadt.TaskHandOver:
		return true // a server that is stopping waits for nobody
	default:
		return j.joins > 0 && j.worthAsking()
	}
}

// decision is what becomes of an operation that waits to join.
type decision uint8

const (
	keepWaiting decision = iota
	begin
	giveUp
)

func (j *joining) decide(now kadt.Time, task *kadt.Task, waited time.Duration) decision {
	switch {
	case j.ready(task):
		return begin
	case task.Kind == kadt.TaskJoin:
		return keepWaiting // until it is canceled
	case waited >= j.cfg.JoinGrace && j.hasServers():
		return begin // the first lookup is held up, and the table has servers to start from
	case waited < j.cfg.OperationTimeout && j.hopeful(now, waited):
		return keepWaiting
	default:
		return giveUp
	}
}

// nextDecision is when the time alone may change that about an operation.
func (j *joining) nextDecision(now, arrived kadt.Time) kadt.Time {
	due := arrived.Add(j.cfg.OperationTimeout)
	for _, hopeEnds := range [...]kadt.Time{j.graceEnds, arrived.Add(j.cfg.JoinGrace), arrived.Add(j.lastHope())} {
		if hopeEnds > now {
			due = min(due, hopeEnds)
		}
	}
	return due
}

// possible reports whether the node has servers to ask, or may get some.
func (j *joining) possible(now kadt.Time, waited time.Duration) bool {
	return j.worthAsking() || j.hopeful(now, waited)
}

// hopeful reports whether an operation that has waited so long has a reason to expect a server.
func (j *joining) hopeful(now kadt.Time, waited time.Duration) bool {
	switch {
	case now < j.graceEnds:
		return true
	case waited < j.cfg.JoinGrace && (j.book.Strangers() > 0 || j.table.Live() > 0):
		return true
	case j.search == exhausted:
		// The call has made the node try again. Only a server that is back answers that soon.
		return waited < j.lastHope() && j.trying()
	default:
		return j.trying()
	}
}

// lastHope is how long a call waits for servers that have failed before.
func (j *joining) lastHope() time.Duration {
	if j.joins == 0 {
		return j.cfg.MinPatience // there is no reply to go by
	}
	return j.sends.Pace().Slow
}

// whyNot says why the node has not joined.
func (j *joining) whyNot() string {
	if j.hasServers() {
		return "the first lookup is under way"
	}
	why := j.bootstrap.Explain()
	if n := j.table.Len(); n > 0 {
		silence := words.Pick(n, "the one known server does not answer", fmt.Sprintf("none of the %d known servers answers", n))
		return fmt.Sprintf("%s, so our own link may be down; %s", silence, why)
	}
	turnedAway := j.admission.TurnedAway()
	if len(turnedAway) == 0 {
		return why + "; no connected peer is a server"
	}
	var counts []string
	for _, reason := range slices.Sorted(maps.Keys(turnedAway)) {
		counts = append(counts, fmt.Sprintf("%s: %d", reason, turnedAway[reason]))
	}
	why = fmt.Sprintf("%s; no peer is a server that may enter the table (%s)", why, strings.Join(counts, ", "))
	if turnedAway["no address in scope"] > 0 {
		why += peers.ScopeHint(j.swarm)
	}
	return why
}
