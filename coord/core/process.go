package core

import (
	"container/heap"

	"github.com/kadenza-dht/kadenza/internal/replica/lifetime"
	"github.com/kadenza-dht/kadenza/internal/sends"
	"github.com/kadenza-dht/kadenza/kadt"
)

// process is a machine with what the core keeps for it.
type process struct {
	// machine is nil while an operation waits to begin.
	machine kadt.Machine
	core    *Core
	sends.Sender
	// id is the driver's name for an operation. One that a machine has asked for has a parent
	// instead.
	id     kadt.OpID
	parent *process
	// children are the operations that it has asked for, if it is the caller's. They end with it.
	// running counts those that have begun.
	children []*process
	running  int
	done     bool
	// alone says that it is to answer from our own store, and ask nobody.
	alone bool
	// since is when the operation arrived, and moves is ownAddress.moves as of then.
	since kadt.Time
	moves int
	// stamp is that of its announcements or withdrawals.
	stamp uint64
	// due is its deadline, and timer its index in operations.timers or -1.
	due   kadt.Time
	timer int
}

// Post queues an event for the machine.
func (p *process) Post(ev kadt.Event) { p.core.inbox = append(p.core.inbox, delivery{p, ev}) }

// Complete implements [sends.Owner]. A request may have waited, so what it states of ourselves
// and of a value's life is brought up to date. Messages are shared, so they are copied.
func (p *process) Complete(cmd *kadt.Command) {
	c := p.core
	cmd.Op = p.id
	if p.parent != nil {
		cmd.Task = p.Task
	}
	c.address.update(p, cmd)
	if m := cmd.Request; m != nil && m.Type == kadt.AddProvider {
		c.withdrawals.Sent(c.now, cmd)
		c.stirred = true
	}
	if m := cmd.Request; m != nil && m.Type == kadt.PutValue && m.Record.Received != 0 {
		cmd.Request = new(lifetime.Copy(*m.Record))
		cmd.Request.Record.TTL = lifetime.Left(c.now, m.Record.Received, &c.params.Config)
	}
}

// timers is a heap of operations by deadline.
type timers []*process

// follow keeps a running operation's timer at its machine's deadline.
func (t *timers) follow(p *process) {
	switch due, ok := p.machine.Deadline(); {
	case !ok && p.timer >= 0:
		heap.Remove(t, p.timer)
	case !ok:
	case p.timer < 0:
		p.due = due
		heap.Push(t, p)
	case due != p.due:
		p.due = due
		heap.Fix(t, p.timer)
	}
}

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
