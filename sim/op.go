package sim

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/rawnode"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Op is an operation of a simulated node. Its fields fill in as time passes.
type Op struct {
	Trace
	// Recall is set at the end. For a write it is the share of the k closest honest
	// servers that took it. For a lookup, which returns the k closest of all, it is the
	// share of the honest servers among those that it returned. Where attackers leave no
	// honest server among them, a lookup is scored like a write.
	Recall float64
	// ReachedClosest says that the closest honest server has answered.
	ReachedClosest bool
	// Settled is how long a caller would have waited who waits for all of a write.
	Settled time.Duration
	// Changes has all that a watch has passed on.
	Changes []Change

	node *Node
	task kadt.Task
	// foundAt has the time of each of Providers.
	foundAt []time.Duration
}

// Change is a value that a watch has passed on, or a provider that has come, moved or gone.
type Change struct {
	// At is the time since the network began.
	At       time.Duration
	Value    []byte
	Provider *kadt.Peer
	Gone     bool
}

// Begin starts an operation, and returns without letting time pass.
func (node *Node) Begin(task kadt.Task) *Op {
	op := &Op{Trace: Trace{Kind: task.Kind, Target: task.Target, Began: node.elapsed()}, node: node, task: task}
	p := node.wake()
	if p == nil {
		op.end(&kadt.Result{Err: errDown})
		return op
	}
	if rawnode.UsesStore(task.Kind) {
		if err := node.raw().Prepare(context.Background(), node.wallTime(), &op.task, false); err != nil {
			op.end(&kadt.Result{Err: err})
			return op
		}
	}
	if p.ops == nil {
		p.ops = map[kadt.OpID]*Op{}
	}
	p.lastOp++
	op.Op, p.ops[p.lastOp] = p.lastOp, op
	p.step(kadt.Event{Kind: kadt.Start, Op: op.Op, Task: &op.task})
	return op
}

// report takes a Found, Return, Settled or Done.
func (p *process) report(cmd *kadt.Command) {
	node, op := p.node, p.ops[cmd.Op]
	if op == nil {
		node.fail(fmt.Errorf("the core emitted %v for operation %d, which is not under way", cmd.Kind, cmd.Op))
		return
	}
	switch {
	case cmd.Kind == kadt.Settled:
		op.Settled = node.elapsed() - op.Began
		return
	case cmd.Kind == kadt.Found && op.watches():
		change := Change{At: node.elapsed(), Provider: cmd.Peer, Gone: cmd.IsGone()}
		if cmd.Record != nil {
			change.Value = cmd.Record.Value
		}
		op.Changes = append(op.Changes, change)
		return
	case cmd.Kind == kadt.Found || !rawnode.UsesStore(op.Kind):
	case op.Returned:
		node.raw().Adopt(context.Background(), node.wallTime(), &op.task, cmd.Result)
	default:
		node.raw().Conclude(context.Background(), node.wallTime(), &op.task, cmd.Result)
	}
	if cmd.Kind == kadt.Done {
		delete(p.ops, cmd.Op)
		op.end(cmd.Result)
		return
	}
	if cmd.Kind == kadt.Found && cmd.Peer != nil {
		op.foundAt = append(op.foundAt, max(node.elapsed()-op.Began, 1))
	}
	op.note(node.elapsed(), cmd)
}

func (op *Op) end(result *kadt.Result) {
	op.note(op.node.elapsed(), &kadt.Command{Kind: kadt.Done, Result: result})
	op.Settled = cmp.Or(op.Settled, op.node.elapsed()-op.Began)
	op.score(result)
}

// score sets Recall and ReachedClosest.
func (op *Op) score(result *kadt.Result) {
	wanted := op.wanted()
	if len(wanted) == 0 {
		if result.Err == nil {
			op.Recall = 1 // there is no other honest server
		}
		return
	}
	op.ReachedClosest = slices.ContainsFunc(op.Exchanges, func(e Exchange) bool {
		return e.Peer == wanted[0].ID() && e.Outcome == "replied"
	})
	found := 0
	for _, server := range wanted {
		if slices.ContainsFunc(result.Peers, func(p *kadt.Peer) bool { return p.ID() == server.ID() }) {
			found++
		}
	}
	op.Recall = float64(found) / float64(len(wanted))
}

// wanted returns the honest servers that the operation should have reached, closest first.
func (op *Op) wanted() []*Node {
	n, k := op.node.net, op.node.net.world.Config.BucketSize
	serves := func(other *Node) bool { return other != op.node && other.answers() }
	if op.Kind != kadt.TaskPutValue && op.Kind != kadt.TaskProvide {
		honest := slices.DeleteFunc(n.everyone.closest(op.Target.Key, k, serves), (*Node).Hostile)
		if len(honest) > 0 {
			return honest
		}
	}
	return n.everyone.closest(op.Target.Key, k, func(other *Node) bool { return serves(other) && !other.Hostile() })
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

// Withdraw takes the node's provider records for keys back, and waits for a majority.
func (node *Node) Withdraw(keys ...string) *Op {
	task := kadt.Task{Kind: kadt.TaskWithdraw}
	for items := range rawnode.Batches(keys) {
		task.Items = append(task.Items, items...)
	}
	return node.Begin(task).Wait()
}

// WatchValue begins a watch, which fills in Changes as time passes, until it is canceled.
func (node *Node) WatchValue(key string) *Op {
	return node.Begin(kadt.Task{Kind: kadt.TaskWatchValue, Target: kadt.NewTarget(key)})
}

// WatchProviders is [Node.WatchValue] for the providers of key.
func (node *Node) WatchProviders(key string) *Op {
	return node.Begin(kadt.Task{Kind: kadt.TaskWatchProviders, Target: kadt.NewTarget(key)})
}

func (op *Op) watches() bool {
	return op.Kind == kadt.TaskWatchValue || op.Kind == kadt.TaskWatchProviders
}

// HandOver gives the node's values to the servers that will be closest to them without it,
// and waits for the result.
func (node *Node) HandOver() *Op { return node.Begin(kadt.Task{Kind: kadt.TaskHandOver}).Wait() }

// Key returns the i-th of a series of distinct multihashes, for use as content keys.
func Key(i int) string {
	digest := kadt.KeyOf(fmt.Sprint("content ", i))
	return "\x12\x20" + string(digest[:])
}
