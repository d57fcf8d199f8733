package sim

import (
	"iter"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim/internal/workers"
)

// minShared is the size from which a world has enough going on at once to be worth sharing out.
const minShared = 1000

// maxShare bounds the groups that a worker takes at a time.
const maxShare = 16

// window runs the actions of a short stretch of time on several cores.
//
// Nothing gets from one node to another in less than the lookahead. So within that time, actions
// affect each other only if they have a node in common. Those that do form a group, and groups run side by side.
type window struct {
	net       *Network
	lookahead time.Duration
	workers   *workers.Pool
	lanes     []*lane

	actions []member
	// groups has the first action of each.
	groups []int32
	// shares has the bounds of the runs of groups that a worker takes at a time.
	shares []int
	// lastOf has, by a node's number, the index after that of its last action, or zero.
	lastOf []int32
}

// member is an action in the ring of its group. Following leader ends at the group's first.
type member struct {
	appointment
	next, leader int32
}

// newWindow returns nil for a world that has to run on one core: attackers share their state, and
// so do nodes without upkeep, which take turns to be awake.
func newWindow(n *Network, cores int) *window {
	w := &window{net: n, lookahead: time.Hour}
	for _, region := range n.world.Regions {
		w.lookahead = min(w.lookahead, time.Duration(min(n.world.Handshake, 0.5)*float64(slices.Min(region.RoundTrips))))
	}
	if cores < 2 || w.lookahead == 0 || n.world.NoUpkeep || n.world.Attack.Kind != "" || n.world.Nodes < minShared {
		return nil
	}
	w.workers = workers.New(cores)
	for range cores {
		w.lanes = append(w.lanes, new(lane))
	}
	return w
}

// run takes the next action, which is some node's, with all others that can go beside it and are due by end.
func (w *window) run(end kadt.Time) {
	n := w.net
	horizon := w.gather(min(n.agenda.next().Add(w.lookahead), end+1))
	w.shares = append(w.shares[:0], 0)
	for taken := 0; taken < len(w.groups); w.shares = append(w.shares, taken) {
		taken += min(max((len(w.groups)-taken)/(3*len(w.lanes)), 1), maxShare) // small at the end, so that all finish together
	}
	w.workers.Run(len(w.shares)-1, func(worker, share int) {
		w.runGroups(w.lanes[worker], w.groups[w.shares[share]:w.shares[share+1]], horizon)
	})
	for _, l := range w.lanes {
		for _, entry := range l.beyond {
			n.agenda.push(entry)
		}
		n.add(&l.totals)
		l.beyond, l.totals = l.beyond[:0], totals{}
	}
}

// gather sorts the actions before horizon into groups. An errand may change any node, so it brings the horizon forward.
func (w *window) gather(horizon kadt.Time) kadt.Time {
	n := w.net
	w.lastOf = append(w.lastOf, make([]int32, len(n.numbered)-len(w.lastOf))...)
	w.actions, w.groups = w.actions[:0], w.groups[:0]
	for n.agenda.next() < horizon {
		if n.agenda.errandIsNext() {
			horizon = n.agenda.next()
			break
		}
		entry, i := n.agenda.pop(), int32(len(w.actions))
		w.actions = append(w.actions, member{entry, i, i})
		w.involve(i, entry.a)
		w.involve(i, entry.b)
	}
	for i, m := range w.actions {
		w.lastOf[m.a], w.lastOf[m.b] = 0, 0
		if m.leader == int32(i) {
			w.groups = append(w.groups, m.leader)
		}
	}
	return horizon
}

// involve joins the group of an action to that of a node's last one.
func (w *window) involve(action int32, node uint32) {
	last := w.lastOf[node] - 1
	w.lastOf[node] = action + 1
	if last < 0 {
		return
	}
	if a, b := w.first(action), w.first(last); a != b {
		w.actions[max(a, b)].leader = min(a, b)
		w.actions[a].next, w.actions[b].next = w.actions[b].next, w.actions[a].next
	}
}

func (w *window) first(i int32) int32 {
	for w.actions[i].leader != i {
		w.actions[i].leader = w.actions[w.actions[i].leader].leader
		i = w.actions[i].leader
	}
	return i
}

// members yields the actions of a group.
func (w *window) members(first int32) iter.Seq[*member] {
	return func(yield func(*member) bool) {
		m := &w.actions[first]
		for yield(m) && m.next != first {
			m = &w.actions[m.next]
		}
	}
}

func (w *window) runGroups(l *lane, groups []int32, horizon kadt.Time) {
	w.net.checkpoint() // a window may have every node, as at the start
	l.horizon, l.lent = horizon, l.lent[:0]
	for _, first := range groups {
		for m := range w.members(first) {
			l.lent = append(l.lent, w.net.numbered[m.a], w.net.numbered[m.b])
			l.warmAction(m.action)
		}
	}
	for _, node := range l.lent {
		node.lane = l
	}
	l.warmProcesses()
	for _, first := range groups {
		for m := range w.members(first) {
			l.agenda.push(m.appointment)
			l.warmCore(w.net.numbered[m.a])
			if m.b != m.a {
				l.warmCore(w.net.numbered[m.b])
			}
		}
		for len(l.agenda) > 0 {
			l.next()
		}
	}
	for _, node := range l.lent {
		node.lane = &w.net.lane
	}
}
