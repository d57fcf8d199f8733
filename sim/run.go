package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// samples is how often a run looks at the tables and the records.
	samples = 30
	// keptTraces bounds the operations of each kind that a result has in full.
	keptTraces = 40
)

// ErrFailed marks a run that completed, but fell short of the scenario's
// MinRecall or MinFound, or saw the core break a contract.
var ErrFailed = errors.New("the run failed")

// run is a scenario being played.
type run struct {
	Scenario
	net   *Network
	began time.Duration
	// callers make the calls, or any node if there are none.
	callers []*Node
	called  map[kadt.TaskKind]bool
	// open holds the calls that have not been counted yet, oldest first.
	open []call
	// published holds the records' writes.
	published []*Op
	tally     tally
}

// Run plays a scenario. With [ErrFailed] it returns the result too.
func Run(ctx context.Context, s Scenario) (result *Result, err error) {
	if err := s.Validate(); err != nil {
		return nil, err
	}
	// The seed that found a panic is worth more than the crash.
	defer func() {
		if cause := recover(); cause == (interrupted{}) {
			result, err = nil, ctx.Err()
		} else if cause != nil {
			result, err = nil, fmt.Errorf("%w: panic: %v", ErrFailed, cause)
		}
	}()
	r := &run{Scenario: s, called: map[kadt.TaskKind]bool{}}
	n := newNetwork(ctx, s.World)
	r.net, n.journal, n.journalNode, n.window = n, s.Journal, s.JournalNode, newWindow(n, s.Cores)
	if n.window != nil {
		defer n.window.workers.Close()
	}
	n.build()
	if err := r.prepare(); err != nil {
		return nil, err
	}
	for _, f := range s.Faults {
		f.schedule(n)
	}
	r.spread(s.Lookups, r.lookUp)
	if s.Records > 0 {
		r.spread(s.Reads, r.read)
	}

	const stepsPerSample = 20
	for i := range samples * stepsPerSample {
		n.Advance(r.began + s.Duration/(samples*stepsPerSample)*time.Duration(i+1) - n.Elapsed())
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		r.collect()
		if (i+1)%stepsPerSample == 0 {
			r.sample()
		}
		if s.Progress != nil {
			s.Progress(float64(i+1) / (samples * stepsPerSample))
		}
	}
	n.Advance(r.began + s.Duration - n.Elapsed())
	r.drain()
	if n.journal != nil {
		return nil, fmt.Errorf("JournalNode is %d: that node never ran, of the %d that there were", s.JournalNode, len(n.nodes))
	} else if s.Journal != nil && n.nodes[s.JournalNode].process != nil {
		n.nodes[s.JournalNode].process.endJournal()
	}
	result = r.result()
	return result, r.judge(result)
}

// drain lets the calls that are under way end.
func (r *run) drain() {
	n := r.net
	limit := n.now.Add(2*r.Config.OperationTimeout + r.Config.JoinGrace)
	for r.collect(); len(r.open) > 0 && n.now < limit; r.collect() {
		for _, c := range r.open {
			if c.node.up && c.node.frozenFor() > 0 {
				c.node.crash() // its calls have failed, as far as this run can tell
			}
		}
		n.Advance(100 * time.Millisecond)
	}
	if len(r.open) > 0 && n.err == nil {
		n.err = fmt.Errorf("%d operations never ended", len(r.open))
	}
}

// collect counts the calls that have ended.
func (r *run) collect() {
	r.open = slices.DeleteFunc(r.open, func(c call) bool {
		if c.Done {
			r.tally.add(c, r.began)
		}
		return c.Done
	})
}

func (r *run) judge(result *Result) error {
	switch {
	case r.net.err != nil:
		return fmt.Errorf("%w: %w", ErrFailed, r.net.err)
	case result.Recall < r.MinRecall:
		return fmt.Errorf("%w: recall is %.4f, below %v", ErrFailed, result.Recall, r.MinRecall)
	case result.Found < r.MinFound:
		return fmt.Errorf("%w: the provider was found in %.4f of reads, below %v", ErrFailed, result.Found, r.MinFound)
	default:
		return nil
	}
}
