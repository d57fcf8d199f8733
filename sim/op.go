package sim

import (
	"context"
	"fmt"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Op is an operation of a simulated node. Its fields fill in as time passes.
type Op struct {
	Trace
	// Recall is set at the end of a lookup or a write: the share of the true
	// closest servers that it returned, or that took it. Attackers among those
	// count for neither side.
	Recall float64
	// ReachedClosest says that the closest honest server has answered.
	ReachedClosest bool

	node *Node
	// then is called at the end.
	then func(*Op)
}

// Begin starts an operation, and returns without letting time pass.
func (node *Node) Begin(task kadt.Task) *Op { return node.begin(task, nil) }

func (node *Node) begin(task kadt.Task, then func(*Op)) *Op {
	op := &Op{Trace: Trace{Kind: task.Kind, Target: task.Target, Began: node.net.Elapsed()}, node: node, then: then}
	p := node.wake()
	if p == nil {
		op.end(&kadt.Result{Err: errDown})
		return op
	}
	if err := node.prepare(&task); err != nil {
		op.end(&kadt.Result{Err: err})
		return op
	}
	p.lastOp++
	if p.ops == nil {
		p.ops = map[kadt.OpID]*Op{}
	}
	op.Op, p.ops[p.lastOp] = p.lastOp, op
	p.step(kadt.Event{Kind: kadt.Start, Op: op.Op, Task: &task})
	return op
}

// prepare brings the node's own store into a task, as the coordinator does.
func (node *Node) prepare(task *kadt.Task) error {
	ctx, now, key := context.Background(), node.net.now, task.Target.Preimage
	switch task.Kind {
	case kadt.TaskPutValue:
		task.Value = append([]byte{}, task.Value...)
		return node.store().PutValue(ctx, now, node.ID(), key, task.Value)
	case kadt.TaskProvide:
		task.Peers = []*kadt.Peer{node.peer}
		return node.store().AddProvider(ctx, now, key, node.peer)
	case kadt.TaskGetValue:
		task.Value = node.Value(key)
		_, err := node.net.world.Validators.For(key)
		return err
	case kadt.TaskFindProviders:
		task.Peers = node.Providers(key)
	default:
	}
	return nil
}

func (p *process) report(cmd *kadt.Command) {
	op := p.ops[cmd.Op]
	switch {
	case op == nil:
		p.node.net.fail(p.node, fmt.Errorf("the core emitted %v for operation %d, which is not under way", cmd.Kind, cmd.Op))
	case cmd.Kind == kadt.Done:
		delete(p.ops, cmd.Op)
		op.end(cmd.Result)
	default:
		op.note(p.node.net.Elapsed(), cmd)
	}
}

func (op *Op) end(result *kadt.Result) {
	node := op.node
	op.note(node.net.Elapsed(), &kadt.Command{Kind: kadt.Done, Result: result})
	truth := node.net.everyone.closest(op.Target.Key, node.net.world.Config.BucketSize, func(other *Node) bool {
		return other != node && other.answers()
	})
	honest, found := 0, 0
	for _, other := range truth {
		if other.Hostile() {
			continue
		}
		honest++
		if honest == 1 {
			op.ReachedClosest = slices.ContainsFunc(op.Exchanges, func(e Exchange) bool { return e.Peer == other.ID() && e.Outcome == "replied" })
		}
		if slices.ContainsFunc(result.Peers, func(p *kadt.Peer) bool { return p.ID() == other.ID() }) {
			found++
		}
	}
	if honest > 0 {
		op.Recall = float64(found) / float64(honest)
	} else if result.Err == nil {
		op.Recall = 1
	}
	if op.then != nil {
		op.then(op)
	}
}

// Wait lets time pass until the operation has returned to its caller.
func (op *Op) Wait() *Op { return op.until(&op.Returned) }

// Finish lets time pass until the operation is over, in the background too.
func (op *Op) Finish() *Op { return op.until(&op.Done) }

func (op *Op) until(reached *bool) *Op {
	n, cfg := op.node.net, op.node.params().Config
	// It may wait to join, and then run, for one timeout each.
	limit := n.now.Add(2*cfg.OperationTimeout + cfg.JoinGrace)
	for !*reached && n.agenda.next() <= limit {
		n.next()
	}
	if !*reached {
		op.Cancel()
	}
	return op
}

// Cancel gives up on the operation, as the end of a caller's context does.
func (op *Op) Cancel() {
	if p := op.node.process; p != nil && p.ops[op.Op] == op {
		p.step(kadt.Event{Kind: kadt.Cancel, Op: op.Op})
	}
}

func (node *Node) do(kind kadt.TaskKind, key string, count int, value []byte) *Op {
	return node.Begin(kadt.Task{Kind: kind, Target: kadt.NewTarget(key), Count: count, Value: value}).Wait()
}

// GetClosestPeers looks up key, and waits for the result.
func (node *Node) GetClosestPeers(key string) *Op { return node.do(kadt.TaskClosest, key, 0, nil) }

// FindPeer finds and connects to another node, and waits for the result.
func (node *Node) FindPeer(other *Node) *Op {
	return node.do(kadt.TaskFindPeer, string(other.ID()), 0, nil)
}

// PutValue stores a value, and waits for a majority.
func (node *Node) PutValue(key string, value []byte) *Op {
	return node.do(kadt.TaskPutValue, key, 0, value)
}

// GetValue reads a value, and waits for the quorum.
func (node *Node) GetValue(key string) *Op {
	return node.do(kadt.TaskGetValue, key, node.params().Config.Quorum, nil)
}

// Provide announces the node as a provider of key, and waits for a majority.
func (node *Node) Provide(key string) *Op { return node.do(kadt.TaskProvide, key, 0, nil) }

// FindProviders finds count providers of key, or all if count is zero, and waits
// for the end of the search.
func (node *Node) FindProviders(key string, count int) *Op {
	return node.do(kadt.TaskFindProviders, key, count, nil)
}

// Key returns the i-th of a series of distinct multihashes, for use as content keys.
func Key(i int) string {
	digest := kadt.KeyOf(fmt.Sprint("content ", i))
	return "\x12\x20" + string(digest[:])
}
