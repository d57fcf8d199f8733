package sim

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/coord/serve"
	"github.com/kadenza-dht/kadenza/internal/journal"
	"github.com/kadenza-dht/kadenza/internal/journal/digest"
	"github.com/kadenza-dht/kadenza/internal/rawnode"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// journalLimit bounds a simulated node's journal.
	journalLimit = 1 << 30
	// maxAwake bounds the idle processes of a world without upkeep.
	maxAwake = 20_000
)

var errDown = errors.New("the node is down")

// process drives one core, from a start to the next stop. It is the simulator's
// counterpart of the coordinator.
type process struct {
	node    *Node
	core    *core.Core
	server  serve.Server
	serving bool
	// trace is the hash of its steps so far.
	trace digest.Hash
	// asker sent the request that is being answered.
	asker *Node
	// founding marks a converged node that has not asked for bootstrap peers yet.
	founding bool
	// used says that the core has done more than answer from a converged table.
	used bool
	// alarm is when the process is next woken for a deadline.
	alarm kadt.Time
	// ahead is how far its core's time is ahead of the network's.
	ahead time.Duration
	// sharedIPFree is when the host has its whole allowance of new connections to a shared IP address again.
	sharedIPFree kadt.Time
	// rpcs holds the sends that have no outcome yet.
	rpcs        []*rpc
	connections connections

	lastOp  kadt.OpID
	ops     map[kadt.OpID]*Op
	journal *journal.Writer
}

// wake returns the node's process, starting it if need be, or nil if it has none.
func (node *Node) wake() *process {
	if node.process != nil || !node.up || node.role == attacker {
		return node.process
	}
	n, params := node.net, node.params()
	c, err := core.New(node.wallTime(), params)
	if err != nil {
		node.fail(err)
		return nil
	}
	p := &process{node: node, core: c, alarm: kadt.Never, founding: node.converged, ahead: node.troubles().skew}
	p.server = serve.Server{Swarm: n.world.Swarm, Config: &n.world.Config, Locate: p.locate}
	if node.spec != nil {
		p.server.Config = new(params.Config)
	}
	p.beginJournal(params)

	events := node.settings()
	if node.converged {
		events = append(events, kadt.NewRestored(n.convergedTable(node), true))
	}
	if node.hasDisk() {
		events = append(events, node.startup()...)
	}
	converged := node.converged
	node.process, node.converged = p, false
	for _, ev := range append(events, kadt.NewMoved(node.peer, true)) {
		p.step(ev)
	}

	p.used = !converged || node.spec != nil
	if !converged {
		n.adversary.besiege(p)
	} else if n.world.NoUpkeep {
		n.makeRoomFor(p)
	}
	return p
}

// beginJournal takes the journal that has been asked for this node, if there is one.
func (p *process) beginJournal(params core.Params) {
	node, n := p.node, p.node.net
	if node.spec != nil && node.spec.Journal != nil {
		p.journal = journal.NewWriter(node.spec.Journal, journalLimit, p.now(), params)
		node.spec.Journal = nil
	}
	if n.journalNode < len(n.nodes) && n.nodes[n.journalNode] == node && n.journal != nil {
		p.journal = journal.NewWriter(n.journal, journalLimit, p.now(), params)
		n.journal = nil
	}
}

// makeRoomFor puts the process that woke longest ago back to sleep, if too many
// are awake and it is still as it woke. Its table is drawn again when next needed.
func (n *Network) makeRoomFor(p *process) {
	n.awake = append(n.awake, p)
	if len(n.awake) <= maxAwake {
		return
	}
	oldest := n.awake[0]
	n.awake = n.awake[1:]
	if oldest.alive() && !oldest.used && oldest.node.disk == nil {
		oldest.node.halt()
		oldest.node.converged = true
	}
}

// halt ends the node's process, if it has one.
func (node *Node) halt() {
	p := node.process
	node.process, node.converged = nil, false
	if p == nil {
		return
	}
	if node.disk != nil {
		node.disk.raw = nil
	}
	for _, id := range slices.Sorted(maps.Keys(p.ops)) {
		p.ops[id].end(&kadt.Result{Err: errDown})
	}
	p.endJournal()
	*p = process{node: node} // the agenda may still point at it
}

func (p *process) endJournal() {
	if p.journal != nil {
		p.journal.End(journal.Closed)
		p.node.fail(p.journal.Flush())
		p.journal = nil
	}
}

func (p *process) alive() bool { return p.node.process == p }

// now is the core's time. As in a real node, it follows the clock only if that leaps ahead by
// more than a minute.
func (p *process) now() kadt.Time {
	if t := p.node.trouble; t != nil && t.skew-p.ahead > time.Minute {
		p.ahead = t.skew
	}
	return p.node.now().Add(p.ahead)
}

// happen is the alarm. One that has been overtaken by an earlier one is ignored.
func (p *process) happen() {
	if p.alive() && p.node.now() == p.alarm {
		p.alarm = kadt.Never
		if due, ok := p.core.Deadline(); ok && due <= p.now() {
			p.step(kadt.Event{Kind: kadt.Tick})
		} else if ok {
			p.arm(due)
		}
	}
}

// arm takes a deadline in the core's time.
func (p *process) arm(due kadt.Time) {
	node := p.node
	if at := node.now().Add(max(due.Sub(p.now()), 0)); at < p.alarm {
		p.alarm = at
		node.schedule(at.Sub(node.now()), p, node, node)
	}
}

// step is the one place where a core is called. Commands only schedule, so it is
// never entered twice.
func (p *process) step(ev kadt.Event) {
	if wait := p.node.frozenFor(); wait > 0 {
		p.afterThaw(wait, ev)
		return
	}
	l, now := p.node.lane, p.now()
	l.commands = p.core.Step(now, ev, l.commands[:0])
	l.steps++
	acted := len(l.commands) > 0 && ev.Kind != kadt.Supplied
	p.used = p.used || acted || ev.Kind == kadt.Start
	p.trace.Word(uint64(now) ^ p.node.seed)
	p.trace.Event(&ev)
	if p.journal != nil {
		p.journal.Step(now, &ev, l.commands)
	}
	if onStep := p.node.net.OnStep; onStep != nil {
		onStep(p.node, ev, l.commands)
	}
	for i := range l.commands {
		p.trace.Command(&l.commands[i])
		p.obey(&l.commands[i])
	}
	l.trace += uint64(p.trace)
	if due, ok := p.core.Deadline(); ok && due <= now && ev.Kind == kadt.Tick {
		p.node.fail(errors.New("a tick left a deadline that has passed"))
	} else if ok {
		p.arm(due)
	}
}

// afterThaw keeps an event until the node runs again. It then takes what is queued before it ticks.
func (p *process) afterThaw(wait time.Duration, ev kadt.Event) {
	if ev.Kind == kadt.Tick {
		wait++
	}
	p.later(wait, ev)
}

// soon delivers an event after those that are due at this instant.
func (p *process) soon(ev kadt.Event) { p.later(0, ev) }

// later delivers an event after a delay, unless the process has ended by then.
func (p *process) later(delay time.Duration, ev kadt.Event) {
	p.node.schedule(delay, deed(func() {
		if p.alive() {
			p.step(ev)
		}
	}), p.node, p.node)
}

func (p *process) obey(cmd *kadt.Command) {
	node, n := p.node, p.node.net
	switch cmd.Kind {
	case kadt.Send:
		p.send(cmd)
	case kadt.Abort:
		p.abort(cmd.ID)
	case kadt.Judge:
		p.soon(rawnode.Judge(n.world.Validators, cmd, false))
	case kadt.Found, kadt.Return, kadt.Settled, kadt.Done:
		p.report(cmd)
	case kadt.Supply:
		p.supply()
	case kadt.Serve:
		p.serve(cmd.StartsServing())
	case kadt.Load, kadt.Save, kadt.List, kadt.Fetch, kadt.Collect, kadt.SaveTable, kadt.SaveServers, kadt.Sync,
		kadt.LoadWithdrawal, kadt.EndWithdrawal, kadt.SaveLedger:
		p.execute(cmd)
	case kadt.AskSelf:
		p.askSelf(cmd)
	case kadt.HangUp:
		p.hangUp(cmd.Peers)
	case kadt.Disconnect, kadt.Shed:
		p.disconnect(n.byHead.Get(cmd.Peer.Key().Head()))
	case kadt.Added:
		p.connections.keep(cmd.Peer, cmd.Protects())
	case kadt.Removed:
		p.connections.release(cmd.Peer)
	default:
		node.fail(fmt.Errorf("the core emitted %v, which is not for a driver", cmd.Kind))
	}
}

func (p *process) supply() {
	n, ev := p.node.net, kadt.Event{Kind: kadt.Supplied}
	switch spec := p.node.spec; {
	case p.founding:
		// A converged node joined long ago, and need not ask them at its start.
		p.founding = false
	case spec != nil && spec.Bootstrap != nil:
		for _, other := range spec.Bootstrap {
			ev.Peers = append(ev.Peers, other.peer)
		}
	default:
		ev.Peers = n.bootstrap
	}
	p.later(n.adversary.headStart(), ev)
}

// locate gives a server the addresses of itself, and of peers that are connected
// to it.
func (p *process) locate(id peer.ID) *kadt.Peer {
	if p.asker.ID() == id {
		return p.asker.peer
	}
	other := p.node.net.byHead.Get(kadt.KeyOf(string(id)).Head())
	if other != nil && (other == p.node || p.connectedTo(other)) {
		return other.peer
	}
	return nil
}
