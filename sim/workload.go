package sim

import (
	"bytes"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// newcomers is how many nodes join an attacked world to make its calls. They
	// have measured the swarm for themselves, and an eclipse is aimed at them.
	newcomers = 20
	// valueSpace is the namespace of a scenario's values.
	valueSpace = "sim"
)

// call is an operation of a scenario. For a read, write is the call that has published the record.
type call struct {
	*Op
	write *Op
}

// found reports whether a read has got the real provider or value.
func (c call) found() bool {
	if c.Kind == kadt.TaskGetValue {
		return c.node != c.write.node && bytes.Equal(c.Result.Value, c.write.task.Value)
	}
	return c.node != c.write.node && slices.Contains(c.Providers, c.write.node.ID())
}

// anyValue is the validator of valueSpace.
type anyValue struct{}

func (anyValue) Validate(string, []byte) error        { return nil }
func (anyValue) Select(string, [][]byte) (int, error) { return 0, nil }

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
	value := make([]byte, r.ValueSize)
	for i := range r.Records {
		n.checkpoint()
		task := kadt.Task{Kind: kadt.TaskProvide, Target: kadt.NewTarget(Key(i))}
		if r.ValueSize > 0 {
			n.world.Validators[valueSpace] = anyValue{}
			task = kadt.Task{Kind: kadt.TaskPutValue, Target: kadt.NewTarget("/" + valueSpace + "/" + Key(i)), Value: value}
		}
		r.published = append(r.published, r.call(task, nil))
	}
	r.drain()
	r.began = n.Elapsed()
	return r.keepKeys()
}

func (r *run) keepKeys() error {
	const atOnce = 1000
	for first := 0; first < r.KeptKeys; first += atOnce {
		r.net.checkpoint()
		var keys []string
		for i := first; i < min(first+atOnce, r.KeptKeys); i++ {
			keys = append(keys, Key(r.Records+i))
		}
		if err := r.net.nodes[0].StartProviding(keys...); err != nil {
			return err
		}
	}
	return nil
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

// call starts a task, on another node than that of the write which it reads.
func (r *run) call(task kadt.Task, write *Op) *Op {
	var except *Node
	if write != nil {
		except = write.node
	}
	op := r.caller(task.Kind, except).Begin(task)
	r.open = append(r.open, call{op, write})
	return op
}

func (r *run) caller(kind kadt.TaskKind, except *Node) *Node {
	n, pool := r.net, r.callers
	if pool == nil {
		pool = n.ours
	}
	node := pool[n.rng.IntN(len(pool))]
	if !r.called[kind] && pool[0] != except {
		node, r.called[kind] = pool[0], true // so that its journal has one of each
	}
	for tries := 0; tries < 1000 && (node == except || !node.up || node.offline || node.classic || node.frozenFor() > 0); tries++ {
		node = pool[n.rng.IntN(len(pool))]
	}
	return node
}

func (r *run) lookUp(int) {
	target, _ := kadt.TargetUnder(0, 0, r.net.rng.Uint64())
	r.call(kadt.Task{Kind: kadt.TaskClosest, Target: target}, nil)
}

func (r *run) read(i int) {
	write := r.published[i%len(r.published)]
	task := kadt.Task{Kind: kadt.TaskFindProviders, Target: write.Target, Count: r.ReadCount}
	if r.ValueSize > 0 {
		task.Kind, task.Count = kadt.TaskGetValue, r.Config.Quorum
	}
	r.call(task, write)
}
