package core

import (
	"container/heap"
	"fmt"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
)

// process is a machine with what the core keeps for it.
type process struct {
	// machine is nil while an operation waits for the node to join.
	machine  kadt.Machine
	priority priority
	// id is the driver's name for the operation. One that an upkeep machine
	// asked for has a parent instead.
	id     kadt.OpID
	parent *process
	task   *kadt.Task
	done   bool
	// since is when the operation arrived.
	since kadt.Time
	// due is its deadline, and timer its index in operations.timers or -1.
	due   kadt.Time
	timer int
	// requests are those of its sends that have no outcome yet.
	requests []*request
}

type operations struct {
	// byID holds the driver's operations, from Start to Done.
	byID map[kadt.OpID]*process
	// waiting holds those that wait for the node to join, oldest first.
	waiting []*process
	timers  timers
}

func (c *Core) start(ev *kadt.Event) {
	ops := &c.operations
	if ev.Task == nil || ev.Op == 0 || ops.byID[ev.Op] != nil {
		return
	}
	p := &process{id: ev.Op, task: ev.Task, since: c.now, timer: -1}
	if limit := c.params.Config.MaxOperations; len(ops.byID) >= limit {
		c.finish(p, &kadt.Result{Err: fmt.Errorf("%w: MaxOperations is %d", kadt.ErrBusy, limit)})
		return
	}
	if ops.byID == nil {
		ops.byID = map[kadt.OpID]*process{}
	}
	if ops.byID[p.id] = p; c.ready(p) {
		c.launch(p)
		return
	}
	ops.waiting = append(ops.waiting, p)
	c.feed(&c.upkeep[bootstrap], &kadt.Event{Kind: kadt.Rejoin})
	c.feed(&c.upkeep[probe], &kadt.Event{Kind: kadt.Rejoin})
}

// launch gives an operation its machine.
func (c *Core) launch(p *process) {
	cfg, seeds := &c.params.Config, p.task.Via
	if seeds == nil {
		// A crowd around the key can fill one bucket, so the seeds go beyond that.
		seeds = c.table.NearestNodes(p.task.Target.Key, cfg.BucketSize*max(cfg.Paths, 2))
	}
	var quick []*kadt.Peer
	if p.priority == foreground {
		quick = c.quickest(seeds[:min(len(seeds), cfg.BucketSize)], cfg.Alpha/3)
	}
	p.machine = query.New(c.now, p.task, query.Setting{
		Self: c.self.Key, Swarm: &c.params.Swarm, Config: cfg, Seeds: seeds, Quick: quick,
		Size: c.refresh.Size(), Spares: c.requests.patience.spares(), Salt: c.rng.Uint64(),
	})
	p.requests, p.timer = make([]*request, 0, 2*cfg.BucketSize), -1
	// An operation's deadline never moves.
	if due, ok := p.machine.Deadline(); ok {
		p.due = due
		heap.Push(&c.operations.timers, p)
	}
	c.post(p, kadt.Event{Kind: kadt.Start})
}

func (c *Core) cancel(id kadt.OpID) {
	switch p := c.operations.byID[id]; {
	case p == nil:
	case p.machine == nil:
		c.stopWaiting(p)
		c.finish(p, &kadt.Result{Err: fmt.Errorf("%w while waiting to join: %s", kadt.ErrCanceled, c.whyNotJoined())})
	default:
		c.feed(p, &kadt.Event{Kind: kadt.Cancel})
	}
}

// finish ends an operation, and tells whoever started it.
func (c *Core) finish(p *process, result *kadt.Result) {
	p.done = true
	if p.timer >= 0 {
		heap.Remove(&c.operations.timers, p.timer)
	}
	if p.parent != nil {
		c.post(p.parent, kadt.Event{Kind: kadt.Finished, Task: p.task, Result: result, Yes: true})
	} else {
		delete(c.operations.byID, p.id)
		c.out = append(c.out, kadt.Command{Kind: kadt.Done, Op: p.id, Result: result})
	}
	c.disown(p)
}

func (c *Core) expireOperations() {
	for timers := &c.operations.timers; len(*timers) > 0 && (*timers)[0].due <= c.now; {
		p := (*timers)[0]
		heap.Remove(timers, 0)
		c.feed(p, &kadt.Event{Kind: kadt.Tick})
	}
}

func (c *Core) operationsDue() kadt.Time {
	due := c.waitDue()
	if timers := c.operations.timers; len(timers) > 0 {
		due = min(due, timers[0].due)
	}
	return due
}

// timers is a heap of operations by deadline.
type timers []*process

func (t timers) Len() int           { return len(t) }
func (t timers) Less(i, j int) bool { return t[i].due < t[j].due }

func (t timers) Swap(i, j int) {
	t[i], t[j] = t[j], t[i]
	t[i].timer, t[j].timer = i, j
}

func (t *timers) Push(x any) {
	if p, ok := x.(*process); ok {
		p.timer, *t = len(*t), append(*t, p)
	}
}

func (t *timers) Pop() any {
	last := len(*t) - 1
	p := (*t)[last]
	(*t)[last], *t, p.timer = nil, (*t)[:last], -1
	return p
}
