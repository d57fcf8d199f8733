package core

import (
	"container/heap"
	"fmt"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
)

// maxSilence is how many of a lookup's requests in a row may go unanswered before
// it doubts our own link. Where 15% of peers are dead, chance hardly ever does that.
const maxSilence = 10

// surveyInFlight bounds the requests of one of the surveyor's surveys. Each takes a connection,
// and the open ones should not all have to make room.
const surveyInFlight = 24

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
	// returned says that whoever waited for the operation has its result.
	returned, done bool
	// alone says that it is to answer from our own store, and ask nobody.
	alone bool
	// since is when the operation arrived, and order its place among all that have.
	since kadt.Time
	order uint64
	// moves is ownAddress.moves as of the task.
	moves int
	// superseded holds the keys of which the node has since written another value.
	superseded []string
	// sends counts its requests, and presumedDead holds the peers that it was told are dead.
	sends        int
	presumedDead []kadt.Key
	// due is its deadline, and timer its index in operations.timers or -1.
	due   kadt.Time
	timer int
	// requests are those of its sends that have no outcome yet.
	requests []*request
}

type operations struct {
	// byID holds the driver's operations, from Start to Done.
	byID map[kadt.OpID]*process
	// waiting holds those that wait for the node to join or for an address of its
	// own, oldest first.
	waiting []*process
	// timers holds those that are running.
	timers  timers
	arrived uint64
	// judgements holds upkeep's Judge commands. The driver has the first.
	judgements []judgement
}

func (c *Core) newOperation(task *kadt.Task) *process {
	c.operations.arrived++
	return &process{task: task, since: c.now, order: c.operations.arrived, moves: c.address.moves, timer: -1}
}

// run starts the operation that an upkeep machine has asked for.
func (c *Core) run(parent *process, task *kadt.Task) {
	p := c.newOperation(task)
	p.parent, p.priority = parent, background
	if c.awaitsAddress(p) {
		c.operations.waiting = append(c.operations.waiting, p)
		return
	}
	c.launch(p)
}

func (c *Core) start(ev *kadt.Event) {
	ops := &c.operations
	if ev.Task == nil || ev.Op == 0 || ops.byID[ev.Op] != nil {
		return
	}
	p := c.newOperation(ev.Task)
	p.id = ev.Op
	if limit := c.params.Config.MaxOperations; len(ops.byID) >= limit {
		c.finish(p, &kadt.Result{Err: fmt.Errorf("%w: MaxOperations is %d", kadt.ErrBusy, limit)})
		return
	}
	if ops.byID == nil {
		ops.byID = map[kadt.OpID]*process{}
	}
	ops.byID[p.id] = p
	if p.task.Kind == kadt.TaskPutValue {
		c.supersede(p.task)
	}
	if c.ready(p) && !c.awaitsAddress(p) {
		c.launch(p)
		return
	}
	ops.waiting = append(ops.waiting, p)
	if !c.ready(p) {
		c.feed(&c.upkeep[bootstrap], &kadt.Event{Kind: kadt.Rejoin})
		c.feed(&c.upkeep[probe], &kadt.Event{Kind: kadt.Rejoin})
	}
}

// launch gives an operation its machine.
func (c *Core) launch(p *process) {
	if p.task.Kind == kadt.TaskHandOver {
		p.machine = c.handOn.Handover(c.now)
	} else {
		p.machine = query.New(c.now, p.task, c.settingFor(p))
	}
	p.requests = make([]*request, 0, 2*c.params.Config.BucketSize)
	c.schedule(p)
	c.post(p, kadt.Event{Kind: kadt.Start})
}

func (c *Core) settingFor(p *process) query.Setting {
	cfg, seeds := &c.params.Config, p.task.Via
	var table func() []*kadt.Peer
	if seeds == nil && !p.alone {
		table = c.livePeers
		// A crowd around the key can fill one bucket, so the seeds go beyond that.
		seeds = c.table.NearestNodes(p.task.Target.Key, cfg.BucketSize*max(cfg.Paths, 2))
	}
	var quick []*kadt.Peer
	if p.priority == foreground {
		quick = c.quickest(seeds[:min(len(seeds), cfg.BucketSize)], cfg.Alpha/3)
	}
	if p.task.Kind == kadt.TaskSurvey && p.parent != nil {
		cfg = new(*cfg)
		cfg.LookupInFlight = min(cfg.LookupInFlight, surveyInFlight)
	}
	s := query.Setting{
		Self: c.self.Key, Swarm: &c.params.Swarm, Config: cfg, Seeds: seeds, Quick: quick,
		Size: c.refresh.Size(), Spares: c.requests.slow.extraQueries(), Salt: c.rng.Uint64(),
		MaxSilence: maxSilence, Unaddressed: c.lacksAddress(p), Dialing: c.unconnected, Table: table,
	}
	if p.parent == nil {
		s.WriteQuorum = cfg.WriteQuorum // nobody waits for republishing, which keeps to a majority
	}
	c.addCached(p, &s)
	return s
}

func (c *Core) livePeers() []*kadt.Peer { return slices.Concat(c.table.Snapshot().Buckets()...) }

// schedule keeps a running operation's timer at its machine's deadline.
func (c *Core) schedule(p *process) {
	switch due, ok := p.machine.Deadline(); {
	case !ok:
	case p.timer < 0:
		p.due = due
		heap.Push(&c.operations.timers, p)
	case due != p.due:
		p.due = due
		heap.Fix(&c.operations.timers, p.timer)
	}
}

func (c *Core) cancel(id kadt.OpID) {
	switch p := c.operations.byID[id]; {
	case p == nil:
	case p.machine == nil:
		c.stopWaiting(p)
		c.finish(p, &kadt.Result{Err: fmt.Errorf("%w while waiting %s", kadt.ErrCanceled, c.whyWaiting(p))})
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
		c.post(p.parent, kadt.NewFinished(p.task, result, true))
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
