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
	// newcomers is how many nodes join an attacked world to make its calls. They
	// have measured the swarm for themselves, and an eclipse is aimed at them.
	newcomers = 20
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
	open    int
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
		if cause := recover(); cause != nil {
			result, err = nil, fmt.Errorf("%w: panic: %v", ErrFailed, cause)
		}
	}()
	r := &run{Scenario: s, called: map[kadt.TaskKind]bool{}}
	r.net, err = build(s.World, s.Journal, s.JournalNode)
	if err != nil {
		return nil, err
	}
	if err := r.prepare(); err != nil {
		return nil, err
	}
	n := r.net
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

// prepare does what comes before the measured time.
func (r *run) prepare() error {
	n := r.net
	if r.Attack.Kind == Censor || r.Attack.Kind == Eclipse || r.Attack.Kind == Flood {
		for range newcomers {
			node, err := n.Add(Spec{})
			if err != nil {
				return err
			}
			r.callers = append(r.callers, node)
		}
		n.Advance(settleTime)
	}
	for i := range r.Records {
		r.published = append(r.published, r.call(kadt.Task{Kind: kadt.TaskProvide, Target: kadt.NewTarget(Key(i))}, nil, nil))
	}
	r.drain()
	r.began = n.Elapsed()
	return nil
}

// drain lets the calls that are under way end.
func (r *run) drain() {
	n := r.net
	for limit := n.now.Add(2*r.Config.OperationTimeout + r.Config.JoinGrace); r.open > 0 && n.agenda.next() <= limit; {
		n.next()
	}
	if r.open > 0 && n.err == nil {
		n.err = fmt.Errorf("%d operations never ended", r.open)
	}
}

// spread has do called count times, evenly over the duration.
func (r *run) spread(count int, do func(i int)) {
	var next func(i int)
	next = func(i int) {
		if i < count {
			at := r.began + r.Duration/time.Duration(count)*time.Duration(i)
			r.net.After(at-r.net.Elapsed(), func() {
				do(i)
				next(i + 1)
			})
		}
	}
	next(0)
}

// call starts a task on a node other than except.
func (r *run) call(task kadt.Task, except *Node, then func(*Op)) *Op {
	r.open++
	return r.caller(task.Kind, except).begin(task, func(op *Op) {
		r.open--
		r.tally.add(op)
		if then != nil {
			then(op)
		}
	})
}

func (r *run) caller(kind kadt.TaskKind, except *Node) *Node {
	n, pool := r.net, r.callers
	if pool == nil {
		pool = n.nodes
	}
	node := pool[n.rng.IntN(len(pool))]
	if !r.called[kind] && pool[0] != except {
		node, r.called[kind] = pool[0], true // so that its journal has one of each
	}
	for tries := 0; tries < 1000 && (node == except || !node.up || node.offline); tries++ {
		node = pool[n.rng.IntN(len(pool))]
	}
	return node
}

func (r *run) lookUp(int) {
	target, _ := kadt.TargetUnder(0, 0, r.net.rng.Uint64())
	r.call(kadt.Task{Kind: kadt.TaskClosest, Target: target}, nil, nil)
}

func (r *run) read(i int) {
	write := r.published[i%len(r.published)]
	task := kadt.Task{Kind: kadt.TaskFindProviders, Target: write.Target, Count: r.ReadCount}
	r.call(task, write.node, func(op *Op) {
		r.tally.read(op, op.node != write.node && slices.Contains(op.Providers, write.node.ID()))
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
