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
	// Complete says that the journal runs until the node was closed. Ending says in
	// words why it stops.
	Complete bool   `json:"complete"`
	Ending   string `json:"ending,omitempty"`
	// Damaged says that it stops at a frame that is corrupt, rather than missing.
	Damaged bool `json:"damaged"`

	// Operations describes the caller's operations by kind, and Traces has each.
	Operations map[string]Stats `json:"operations"`
	Traces     []Trace          `json:"-"`
	// Table has the routing table's health over time.
	Table []TableSample `json:"table"`
}

// TableSample is a node's table at one moment.
type TableSample struct {
	Seconds  float64 `json:"seconds"`
	Peers    int     `json:"peers"`
	Suspects int     `json:"suspects"`
}

// replay follows a core's operations from outside.
type replay struct {
	Replayed
	// open finds an operation in Traces, and sends an exchange.
	open  map[kadt.OpID]int
	sends map[kadt.RequestID][2]int
	// gap is the least time between two samples of the table.
	gap, sampled time.Duration
}

// Replay runs a journal through a fresh core, up to its end or to the first step
// at which the commands differ. It fails only if the journal cannot be begun or
// read: one that is cut off replays up to the cut.
func Replay(in io.Reader) (*Replayed, error) {
	reader, err := journal.NewReader(in)
	if err != nil {
		return nil, err
	}
	c, err := core.New(reader.Start, reader.Params)
	if err != nil {
		return nil, fmt.Errorf("the journal's configuration: %w", err)
	}
	r := &replay{open: map[kadt.OpID]int{}, sends: map[kadt.RequestID][2]int{}, gap: 10 * time.Millisecond}
	r.Self, r.Swarm = reader.Params.Self, reader.Params.Swarm.Protocol

	var commands []kadt.Command
	now := reader.Start
	for r.Difference == "" {
		step, err := reader.Next()
		if errors.Is(err, io.EOF) {
			r.Identical, r.Complete, r.Ending = true, reader.Ending == journal.Closed, reader.Ending.String()
			r.Damaged = reader.Ending == journal.Damaged
			break
		} else if err != nil {
			return nil, err
		}
		now = max(now, step.Now)
		commands = c.Step(step.Now, step.Event, commands[:0])
		at := now.Sub(reader.Start)
		r.Steps, r.Seconds = r.Steps+1, at.Seconds()
		if difference := compare(step.Commands, commands); difference != "" {
			r.Difference = fmt.Sprintf("step %d, %v after the start, on %v: %s", r.Steps, at, step.Event.Kind, difference)
		}
		r.follow(at, &step.Event, commands)
		if at-r.sampled >= r.gap {
			r.sample(at, c.Status(now))
		}
	}
	r.sample(now.Sub(reader.Start), c.Status(now))

	var t tally
	for i := range r.Traces {
		if r.Traces[i].Returned {
			t.measure(&r.Traces[i])
		}
	}
	r.Operations = t.operations()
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

func (r *replay) follow(at time.Duration, ev *kadt.Event, commands []kadt.Command) {
	if ev.Kind == kadt.Start && ev.Task != nil {
		r.open[ev.Op] = len(r.Traces)
		r.Traces = append(r.Traces, Trace{Op: ev.Op, Kind: ev.Task.Kind, Target: ev.Task.Target, Began: at})
	} else if where, ok := r.sends[ev.ID]; ok && (ev.Kind == kadt.Replied || ev.Kind == kadt.Failed) {
		delete(r.sends, ev.ID)
		t := &r.Traces[where[0]]
		t.Exchanges[where[1]].settle(at-t.Began, ev)
	}
	for i := range commands {
		cmd := &commands[i]
		index, ok := r.open[cmd.Op]
		switch {
		case !ok:
		case cmd.Kind == kadt.Send:
			r.sends[cmd.ID] = [2]int{index, r.Traces[index].sent(at, cmd)}
		case cmd.Kind == kadt.Found || cmd.Kind == kadt.Return || cmd.Kind == kadt.Done:
			r.Traces[index].note(at, cmd)
			if cmd.Kind == kadt.Done {
				delete(r.open, cmd.Op)
			}
		}
	}
}

// sample thins the samples out as the journal grows.
func (r *replay) sample(at time.Duration, status core.Status) {
	r.sampled = at
	r.Table = append(r.Table, TableSample{at.Seconds(), len(status.Table), status.Suspects})
	if len(r.Table) > 4*samples {
		for i := range (len(r.Table) + 1) / 2 {
			r.Table[i] = r.Table[2*i]
		}
		r.Table, r.gap = r.Table[:(len(r.Table)+1)/2], max(2*r.gap, at/(2*samples))
	}
}
