package core

import (
	"cmp"
	"container/heap"
	"fmt"
	"maps"
	"slices"

	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/internal/sends"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
)

type operations struct {
	// byID holds the driver's operations, from Start to Done.
	byID map[kadt.OpID]*process
	// waiting holds those that wait for the node to join or for an address of its own, oldest first.
	waiting []*process
	// watches holds those that are watches and have begun, oldest first.
	watches []*process
	// timers holds those that are running.
	timers  timers
	arrived uint64
	// load is what counts against Config.MaxOperations: the driver's operations and their children.
	// One with children sends nothing itself, so the first takes its place, and it can always go on.
	load int
	// judgements holds upkeep's Judge commands. The driver has the first.
	judgements []judgement
}

// all returns the operations in order of arrival, so that a parent comes before its children. It leaves out those of
// upkeep that only run others.
func (ops *operations) all() []*process {
	all := slices.Concat([]*process(ops.timers), ops.waiting)
	for _, id := range slices.Sorted(maps.Keys(ops.byID)) {
		all = append(all, ops.byID[id])
	}
	slices.SortStableFunc(all, func(a, b *process) int { return cmp.Compare(a.Order, b.Order) })
	return slices.Compact(all)
}

func (c *Core) newOperation(task *kadt.Task) *process {
	c.operations.arrived++
	p := &process{core: c, since: c.now, moves: c.address.moves, stamp: c.nextStamp(), timer: -1}
	p.Sender = sends.Sender{Owner: p, Task: task, Order: c.operations.arrived, Awaited: true}
	return p
}

// run starts the operation that a machine has asked for.
func (c *Core) run(parent *process, task *kadt.Task) {
	p := c.newOperation(task)
	p.parent = parent
	p.inherit(parent)
	if parent.id != 0 {
		parent.children = append(parent.children, p)
	}
	if c.paused {
		c.finish(p, &kadt.Result{Err: kadt.ErrPaused})
		return
	}
	if c.address.awaited(c.now, p) || !c.hasRoomFor(p) {
		c.operations.waiting = append(c.operations.waiting, p)
		return
	}
	c.launch(p)
}

// hasRoomFor reports whether Config.MaxOperations lets a child begin. Upkeep has bounds of its own.
func (c *Core) hasRoomFor(child *process) bool {
	return child.parent.running == 0 || c.operations.load < c.params.Config.MaxOperations
}

func (c *Core) start(ev *kadt.Event) {
	ops := &c.operations
	if ev.Task == nil || ev.Op == 0 || ops.byID[ev.Op] != nil {
		return
	}
	p := c.newOperation(ev.Task)
	p.id, p.Urgent = ev.Op, true
	if p.Task.Kind != kadt.TaskHandOver { // whose deadline moves on
		p.RetryUntil = c.now.Add(c.params.Config.OperationTimeout * 3 / 4)
	}
	if p.Task.Kind == kadt.TaskWithdraw {
		c.stopAnnouncing(p.Task.Items)
	}
	if err := c.refusal(); err != nil {
		c.takeOver(p.Task, &kadt.Result{Err: err})
		c.out = append(c.out, kadt.Command{Kind: kadt.Done, Op: p.id, Result: &kadt.Result{Err: err}})
		return
	}
	c.noteUse()
	if ops.byID == nil {
		ops.byID = map[kadt.OpID]*process{}
	}
	ops.byID[p.id] = p
	ops.load++
	if p.Task.Kind == kadt.TaskPutValue {
		c.supersede(p.Task)
	}
	if c.join.ready(p.Task) && !c.address.awaited(c.now, p) {
		c.launch(p)
		return
	}
	ops.waiting = append(ops.waiting, p)
	if !c.join.ready(p.Task) {
		c.feed(&c.upkeep[bootstrap], &kadt.Event{Kind: kadt.Rejoin})
		c.feed(&c.upkeep[probe], &kadt.Event{Kind: kadt.Rejoin})
	}
}

// refusal says why no call can begin now, if so.
func (c *Core) refusal() error {
	switch limit := c.params.Config.MaxOperations; {
	case c.paused:
		return kadt.ErrPaused
	case c.operations.load >= limit:
		return fmt.Errorf("%w: MaxOperations is %d", kadt.ErrBusy, limit)
	default:
		return nil
	}
}

// launch gives an operation its machine.
func (c *Core) launch(p *process) {
	switch {
	case p.Task.Kind == kadt.TaskHandOver:
		p.machine = c.handOn.Handover(c.now)
	case p.watches():
		p.machine = c.newWatch(p)
	default:
		p.machine = query.New(c.now, p.Task, c.settingFor(p))
	}
	if walker, ok := p.machine.(interface{ Consult(*peers.Book) }); ok {
		walker.Consult(&c.book)
	}
	c.operations.countChild(p, +1)
	c.operations.timers.follow(p)
	p.Post(kadt.Event{Kind: kadt.Start})
}

func (c *Core) cancel(id kadt.OpID) {
	switch p := c.operations.byID[id]; {
	case p == nil:
	case p.machine == nil:
		c.finish(p, &kadt.Result{Err: fmt.Errorf("%w while waiting %s", kadt.ErrCanceled, c.whyWaiting(p))})
	default:
		c.feed(p, &kadt.Event{Kind: kadt.Cancel})
	}
}

// finish ends an operation, and tells whoever started it.
func (c *Core) finish(p *process, result *kadt.Result) {
	if p.parent != nil {
		p.discountWithdrawn(result)
		p.parent.Post(kadt.NewFinished(p.Task, result, true))
	} else {
		c.takeOver(p.Task, result)
		delete(c.operations.byID, p.id)
		c.operations.load--
		c.upkeep[resting].Post(kadt.Event{Kind: kadt.Start})
		c.out = append(c.out, kadt.Command{Kind: kadt.Done, Op: p.id, Result: result})
	}
	c.discard(p)
}

// discard lets go of all that an operation and its children hold.
func (c *Core) discard(p *process) {
	for len(p.children) > 0 {
		c.discard(p.children[0])
	}
	p.done = true
	if p.watches() {
		c.operations.watches = slices.DeleteFunc(c.operations.watches, func(other *process) bool { return other == p })
	}
	if p.timer >= 0 {
		heap.Remove(&c.operations.timers, p.timer)
	}
	if p.machine != nil {
		c.operations.countChild(p, -1)
	}
	if p.parent != nil {
		p.parent.children = slices.DeleteFunc(p.parent.children, func(other *process) bool { return other == p })
	}
	c.out = c.sends.Release(c.now, &p.Sender, c.out)
}

// countChild notes that an operation has begun or ended, if it is the child of one of the driver's.
func (ops *operations) countChild(p *process, change int) {
	if parent := p.parent; parent != nil && parent.id != 0 {
		ops.load += max(parent.running+change, 1) - max(parent.running, 1)
		parent.running += change
	}
}

func (c *Core) expireOperations() {
	for timers := &c.operations.timers; len(*timers) > 0 && (*timers)[0].due <= c.now; {
		p := (*timers)[0]
		heap.Remove(timers, 0)
		c.feed(p, &kadt.Event{Kind: kadt.Tick})
	}
}

// endWait starts or fails an operation if its wait is over, and says so.
func (c *Core) endWait(p *process) bool {
	waited := c.now.Sub(p.since)
	switch {
	case p.done:
		return true
	case p.parent != nil && !c.hasRoomFor(p):
		return false
	}
	// A node that has nobody to talk to will learn no address either.
	if c.address.awaited(c.now, p) && c.join.possible(c.now, waited) {
		return false
	}
	ownValue := p.Task.Kind == kadt.TaskGetValue && p.Task.Value != nil
	ownProviders := p.Task.Kind == kadt.TaskFindProviders && len(p.Task.Peers) > 0
	switch decision := c.join.decide(c.now, p.Task, waited); {
	case decision == keepWaiting:
		return false
	case decision == begin, p.watches():
		c.launch(p)
	case ownValue || ownProviders:
		p.alone = true
		c.launch(p)
	default:
		c.finish(p, &kadt.Result{Err: fmt.Errorf("%w: %s", kadt.ErrNoPeers, c.join.whyNot())})
	}
	return true
}

// whyWaiting completes the phrase "while waiting …".
func (c *Core) whyWaiting(p *process) string {
	if c.join.ready(p.Task) && c.address.lacking(p.Task) {
		return "for an address within the swarm's scope to announce"
	}
	return "to join: " + c.join.whyNot()
}

func (c *Core) operationsDue() kadt.Time {
	due := kadt.Never
	for _, p := range c.operations.waiting {
		if p.Task.Kind != kadt.TaskJoin && (p.parent == nil || c.hasRoomFor(p)) {
			due = min(due, c.join.nextDecision(c.now, p.since))
		}
		if c.address.awaited(c.now, p) {
			due = min(due, p.since.Add(c.address.wait))
		}
	}
	if timers := c.operations.timers; len(timers) > 0 {
		due = min(due, timers[0].due)
	}
	return due
}
