package sim

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/internal/journal"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Replayed is what a journal's replay found.
type Replayed struct {
	Self    peer.ID `json:"self"`
	Swarm   string  `json:"swarm"`
	Steps   int     `json:"steps"`
	Seconds float64 `json:"seconds"`
	// Identical says that a fresh core emitted the journal's commands at every
	// step. If not, Difference names the first that differs.
	Identical  bool   `json:"identical"`
	Difference string `json:"difference,omitempty"`
	// OtherVersion says that the journal was recorded by a release whose core decides
	// differently, so that a difference is to be expected. From the first one on, the
	// operations are described as the journal has recorded them.
	OtherVersion bool `json:"other_version"`
	// Complete says that the journal runs until the node was closed. Ending says in
	// words why it stops.
	Complete bool   `json:"complete"`
	Ending   string `json:"ending,omitempty"`
	// Damaged says that it stops at a frame that is corrupt, rather than missing.
	Damaged bool `json:"damaged"`

	// Operations describes the caller's operations whose results are known, by kind, and Traces has each.
	Operations map[string]Stats `json:"operations"`
	Traces     []Trace          `json:"-"`
	// Chores has the node's upkeep and republishing, numbered after the calls. One is an operation, such as a
	// lookup for a refresh, or else a burst of single requests, which has no Target. Its Latency lasts
	// until its last outcome.
	Chores []Trace `json:"-"`
	// Table has the routing table's health over time.
	Table []TableSample `json:"table"`
}

// TableSample is a node's table at one moment. Only a core knows the suspects, so they
// are zero once another version's journal has differed.
type TableSample struct {
	Seconds  float64 `json:"seconds"`
	Peers    int     `json:"peers"`
	Suspects int     `json:"suspects"`
}

// replay follows a core's operations from outside.
type replay struct {
	Replayed
	// open finds an operation in Traces, and sends an exchange.
	open   map[kadt.OpID]int
	sends  map[kadt.RequestID]exchangeIndex
	chores chores
	// seated counts the peers of the table, by the commands that add and remove them.
	seated int
	// gap is the least time between two samples of the table.
	gap, sampled time.Duration
}

type exchangeIndex struct{ trace, exchange int }

// Replay runs a journal through a fresh core, up to its end or to the first step
// at which the commands differ. That of another version is read to its end either way.
// It fails only if the journal cannot be begun or read: one that is cut off replays up
// to the cut.
func Replay(in io.Reader) (*Replayed, error) {
	reader, err := journal.NewReader(in)
	if err != nil {
		return nil, err
	}
	c, err := core.New(reader.Start, reader.Params)
	if err != nil {
		return nil, fmt.Errorf("the journal's configuration: %w", err)
	}
	r := &replay{open: map[kadt.OpID]int{}, sends: map[kadt.RequestID]exchangeIndex{}, gap: 10 * time.Millisecond}
	r.Self, r.Swarm = reader.Params.Self, reader.Params.Swarm.Protocol
	r.OtherVersion = reader.Core != journal.CoreVersion

	var commands []kadt.Command
	now := reader.Start
	for r.Difference == "" || r.OtherVersion {
		step, err := reader.Next()
		if errors.Is(err, io.EOF) {
			r.Identical = r.Difference == ""
			r.Ending = reader.Ending.String()
			r.Complete, r.Damaged = reader.Ending == journal.Closed, reader.Ending == journal.Damaged
			break
		} else if err != nil {
			return nil, err
		}
		now = max(now, step.Now)
		at := now.Sub(reader.Start)
		r.Steps++
		r.Seconds = at.Seconds()
		if r.Difference == "" {
			commands = c.Step(step.Now, step.Event, commands[:0])
			if difference := compare(step.Commands, commands); difference != "" {
				r.Difference = fmt.Sprintf("step %d, %v after the start, on %v: %s", r.Steps, at, step.Event.Kind, difference)
			}
		}
		if r.readsOnly() {
			commands = recordedCommands(step, commands[:0])
		}
		r.follow(at, &step.Event, commands)
		if at-r.sampled >= r.gap {
			r.sample(at, c, now)
		}
	}
	r.sample(now.Sub(reader.Start), c, now)
	r.Operations, r.Chores = Summarize(r.Traces), r.chores.numberedAfter(r.Traces)
	return &r.Replayed, nil
}

func compare(recorded []journal.Summary, commands []kadt.Command) string {
	for i := range max(len(recorded), len(commands)) {
		was, is := "nothing", "nothing"
		if i < len(recorded) && i < len(commands) && recorded[i] == journal.Summarize(&commands[i]) {
			continue
		}
		if i < len(recorded) {
			was = recorded[i].String()
		}
		if i < len(commands) {
			is = journal.Summarize(&commands[i]).String()
		}
		return fmt.Sprintf("command %d is %s in the journal, and %s now", i+1, was, is)
	}
	return ""
}

// readsOnly reports whether the fresh core has been left behind, and the journal alone
// says what happened.
func (r *replay) readsOnly() bool { return r.OtherVersion && r.Difference != "" }

// recordedCommands rebuilds as much of a step's commands as the journal has. Without
// details a Send gets a request of an unknown type, and a Return or Done no result.
func recordedCommands(step *journal.Step, commands []kadt.Command) []kadt.Command {
	details := step.Details
	for _, s := range step.Commands {
		cmd := kadt.Command{Kind: s.Kind, Op: s.Op, ID: s.ID}
		if s.Peer != "" || s.Kind == kadt.Send {
			cmd.Peer = kadt.NewPeer(s.Peer)
		}
		switch {
		case !s.HasDetail():
		case len(details) == 0:
			cmd.Request = &kadt.Message{Type: unknownType}
		default:
			d := details[0]
			details = details[1:]
			cmd.Request, cmd.Result = d.Request, &kadt.Result{Surrounded: d.Surrounded, Hops: d.Hops}
			if d.Err != "" {
				cmd.Result.Err = errors.New(d.Err)
			}
		}
		commands = append(commands, cmd)
	}
	return commands
}

// follow adds a step to the traces of the operations that it concerns.
func (r *replay) follow(at time.Duration, ev *kadt.Event, commands []kadt.Command) {
	isOutcome := ev.Kind == kadt.Replied || ev.Kind == kadt.Failed
	if ev.Kind == kadt.Start && ev.Task != nil {
		r.open[ev.Op] = len(r.Traces)
		r.Traces = append(r.Traces, Trace{Op: ev.Op, Kind: ev.Task.Kind, Target: ev.Task.Target, Began: at})
	} else if where, ok := r.sends[ev.ID]; ok && isOutcome {
		delete(r.sends, ev.ID)
		t := &r.Traces[where.trace]
		t.Exchanges[where.exchange].settle(at-t.Began, ev)
	}
	if isOutcome {
		r.chores.settle(at, ev)
	}
	for i := range commands {
		cmd := &commands[i]
		index, ofCall := r.open[cmd.Op]
		switch {
		case cmd.Kind == kadt.Added:
			r.seated++
		case cmd.Kind == kadt.Removed:
			r.seated--
		case !ofCall && cmd.Kind == kadt.Send:
			r.chores.sent(at, cmd)
		case !ofCall:
		case cmd.Kind == kadt.Send:
			r.sends[cmd.ID] = exchangeIndex{index, r.Traces[index].sent(at, cmd)}
		case cmd.Kind == kadt.Found || cmd.Kind == kadt.Return:
			r.Traces[index].note(at, cmd)
		case cmd.Kind == kadt.Done:
			r.Traces[index].note(at, cmd)
			delete(r.open, cmd.Op)
		}
	}
}

// sample notes the table's health, and thins the samples out as the journal grows.
func (r *replay) sample(at time.Duration, c *core.Core, now kadt.Time) {
	sample := TableSample{Seconds: at.Seconds(), Peers: r.seated}
	if !r.readsOnly() {
		sample.Suspects = c.Status(now).Suspects
	}
	r.sampled = at
	r.Table = append(r.Table, sample)
	if len(r.Table) <= 4*samples {
		return
	}
	half := (len(r.Table) + 1) / 2
	for i := range half {
		r.Table[i] = r.Table[2*i]
	}
	r.Table = r.Table[:half]
	r.gap = max(2*r.gap, at/(2*samples))
}
