package core

import (
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/internal/sends"
	"github.com/kadenza-dht/kadenza/internal/upkeep/handon"
	"github.com/kadenza-dht/kadenza/internal/upkeep/housekeeping"
	"github.com/kadenza-dht/kadenza/internal/upkeep/republish"
	"github.com/kadenza-dht/kadenza/internal/upkeep/rest"
	"github.com/kadenza-dht/kadenza/internal/upkeep/survey"
	"github.com/kadenza-dht/kadenza/internal/upkeep/withdraw"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
)

// Params is everything that a core's behaviour depends on, besides its events.
type Params struct {
	Self peer.ID
	// Swarm.Mode is the node's mode.
	Swarm  kadt.Swarm
	Config kadt.Config
	// Seed is the one source of randomness.
	Seed uint64
	// HostConnections is how many connections the host allows in all, or zero if
	// it has no limit.
	HostConnections int
	// HighWater is the number of connections above which the host closes some, or zero.
	HighWater int
	// HostInbound is how many connections the host lets others open, or zero. If it is set, a [kadt.Connected] event
	// must say whether it is Inbound, and the core emits [kadt.Shed].
	HostInbound int
	// DialsBack says that the driver knows [kadt.Command].DialBack. Without it, a server that has come to
	// us is taken at its word that it can be dialled.
	DialsBack bool
}

// Core is one node's protocol logic. It is not safe for concurrent use.
type Core struct {
	// now and out belong to the step under way.
	now kadt.Time
	out []kadt.Command
	// inbox holds the events that machines have caused for each other, so that
	// no machine is entered twice. It is empty between steps.
	inbox []delivery

	// The table and the machines are held by value, because every step looks at all of them.
	table       routing.Table
	admission   routing.Admission
	probe       routing.Probe
	bootstrap   routing.Bootstrap
	refresh     routing.Refresh
	mode        routing.ModeSwitch
	sweep       republish.Sweep
	store       housekeeping.Schedule
	handOn      handon.Upkeep
	surveyor    survey.Surveyor
	rest        rest.Machine
	withdrawals withdraw.Machine
	// machines lists them, upkeep has a process for each, and upkeepDue is their first deadline.
	machines  [upkeepMachines]kadt.Machine
	upkeep    [upkeepMachines]process
	upkeepDue kadt.Time
	// stirred says that something has happened since upkeepDue was worked out.
	stirred bool
	paused  bool
	// These are the counts of the refresh, the link and the table, as far as we have acted on them.
	rounds, linkChanges, live int
	// refreshes is rounds as of when the refresh last had nothing left to do.
	refreshes int
	join      joining

	operations operations
	sends      sends.Machine
	book       peers.Book
	address    ownAddress
	// lastStamp is that of the last operation.
	lastStamp uint64

	params Params
	self   kadt.Target
	rng    *rand.Rand
}

// The indices of Core.upkeep. Those up to bootstrap ask only to learn who is alive.
const (
	link = iota // before the probe, which waits for it
	admission
	probe
	bootstrap
	refresh
	mode
	sweep
	store
	handOn
	surveyor
	resting
	withdrawing
	upkeepMachines
)

// republishesPerLifetime leaves a record that its publisher has made short-lived room for one republishing to fail.
const republishesPerLifetime = 3

type delivery struct {
	to *process
	ev kadt.Event
}

var _ kadt.Machine = (*Core)(nil)

// New returns a core whose first deadline is now. It fails if the parameters
// are out of range.
func New(now kadt.Time, params Params) (*Core, error) {
	if err := errors.Join(params.Swarm.Validate(), params.Config.Validate()); err != nil {
		return nil, err
	}
	c := &Core{params: params, self: kadt.NewTarget(string(params.Self)), now: now, upkeepDue: now}
	if params.Swarm.Mode != kadt.ModeClient && !params.Swarm.Worked(c.self.Key) {
		return nil, errors.New("this identity lacks the proof of work that Swarm.Difficulty asks of a server: make one with `kadenza keygen --difficulty`")
	}
	cfg := &c.params.Config
	if cfg.AnnouncementLifetime > 0 {
		cfg.RepublishInterval = min(cfg.RepublishInterval, cfg.AnnouncementLifetime/republishesPerLifetime)
	}
	c.rng = rand.New(rand.NewPCG(params.Seed, c.self.Key.Head()))
	c.table = *routing.NewTable(c.self, params.Swarm, cfg)
	c.admission = *routing.NewAdmission(&c.table)
	c.probe = *routing.NewProbe(now, &c.table, c.rng)
	c.bootstrap = *routing.NewBootstrap(now, &c.table, c.rng)
	c.refresh = *routing.NewRefresh(&c.table, c.rng)
	c.mode = *routing.NewModeSwitch(now, params.Swarm.Mode, cfg.ModeHold)
	c.sweep = *republish.NewSweep(cfg, upkeepView{c}.SwarmSize)
	c.sweep.Resting = c.rest.Resting
	c.store = housekeeping.New(cfg, &c.table)
	c.handOn = *handon.NewUpkeep(handon.Params{Self: c.self, Config: cfg, Table: &c.table, Book: &c.book, Mode: &c.mode, Random: c.rng})
	c.book.Init(c.self, &c.params.Swarm, cfg, c.rng.Uint64())
	c.probe.Consult(&c.book)
	c.admission.Consult(&c.book)
	c.book.DialsBack = params.DialsBack
	c.surveyor = *survey.NewSurveyor(cfg, &c.book.Cache, upkeepView{c}, c.rng)
	c.rest = rest.New(now, rest.Params{Self: c.self, Swarm: &c.params.Swarm, Config: cfg, Table: &c.table, Book: &c.book, Node: upkeepView{c}})
	c.withdrawals = withdraw.New(cfg, upkeepView{c})
	c.machines = [upkeepMachines]kadt.Machine{
		&c.book.Link, &c.admission, &c.probe, &c.bootstrap, &c.refresh, &c.mode, &c.sweep, &c.store, &c.handOn, &c.surveyor, &c.rest, &c.withdrawals,
	}
	for i, m := range c.machines {
		c.upkeep[i] = process{machine: m, core: c, timer: -1}
		c.upkeep[i].Sender = sends.Sender{Owner: &c.upkeep[i], Urgent: i == link, Insists: i <= bootstrap, Overhears: i == admission || i == probe}
	}
	c.sends = sends.New(sends.Params{
		Self: c.self.Key, Config: cfg, HostConnections: params.HostConnections, HighWater: params.HighWater, HostInbound: params.HostInbound,
		Book: &c.book, Table: &c.table, Overhear: c.overhear,
	})
	c.join = joining{
		graceEnds: now.Add(cfg.JoinGrace), cfg: cfg, swarm: &c.params.Swarm, table: &c.table,
		admission: &c.admission, probe: &c.probe, bootstrap: &c.bootstrap, book: &c.book, sends: &c.sends,
	}
	c.address.wait = cfg.OperationTimeout / 2
	return c, nil
}

// Step implements [kadt.Machine]. Time must not go backwards; if it does, it
// stands still.
func (c *Core) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	c.now, c.out = max(now, c.now), out
	c.route(&ev)
	// Many events only say that a connection has come or gone, which moves no machine's deadline.
	onlyConnection := ev.Kind == kadt.Connected || ev.Kind == kadt.Disconnected
	c.stirred = c.stirred || !onlyConnection || c.now >= c.upkeepDue
	// Machines cause events for each other, so this goes on until all are at rest.
	for {
		c.deliver()
		c.followLink()
		c.followReturns()
		c.followJoin()
		c.out = c.sends.Flush(c.now, c.out)
		if len(c.inbox) > 0 {
			continue
		}
		if !c.stirred {
			break
		}
		c.tickUpkeep()
	}
	out, c.out = c.out, nil
	return out
}

// Deadline implements [kadt.Machine].
func (c *Core) Deadline() (kadt.Time, bool) {
	sendsDue, _ := c.sends.Deadline()
	return min(c.upkeepDue, c.operationsDue(), sendsDue).Due()
}

// Snapshot returns the live peers of the table, for answering requests. It is
// the same pointer until they change.
func (c *Core) Snapshot() *routing.Snapshot { return c.table.Snapshot() }

// route hands an event from the driver to whoever it concerns.
func (c *Core) route(ev *kadt.Event) {
	switch ev.Kind {
	case kadt.Tick:
		c.out = c.sends.Step(c.now, *ev, c.out)
		c.expireOperations()
	case kadt.Start:
		c.start(ev)
	case kadt.Cancel:
		c.cancel(ev.Op)
	case kadt.Judged:
		c.judged(ev)
	case kadt.Replied, kadt.Failed, kadt.Progressed:
		c.out = c.sends.Step(c.now, *ev, c.out)
	case kadt.Connected, kadt.Disconnected, kadt.Identified, kadt.Heard:
		if ev.Peer != nil {
			c.observe(ev)
			c.suspectRestart(ev)
		}
	case kadt.Supplied:
		c.feed(&c.upkeep[bootstrap], &kadt.Event{Kind: kadt.Supplied, Peers: ev.Peers, Detail: ev.Detail})
		c.upkeep[resting].Post(kadt.Event{Kind: kadt.Supplied, Peers: ev.Peers})
	case kadt.Kept, kadt.Loaded:
		if ev.Page != nil {
			c.feed(&c.upkeep[sweep], ev)
		}
	case kadt.StoreOpened, kadt.Unsynced, kadt.StoreFailed:
		c.feed(&c.upkeep[store], ev)
		c.feed(&c.upkeep[withdrawing], ev)
		if ev.Kind == kadt.StoreFailed {
			c.feed(&c.upkeep[sweep], ev)
		}
		if c.params.Swarm.RecordsFollow {
			c.feed(&c.upkeep[handOn], ev)
		}
	case kadt.Withdrawn, kadt.WithdrawalLoaded, kadt.LedgerRestored:
		c.followWithdrawals(ev)
	case kadt.SelfAnswered:
		if p := c.operations.byID[ev.Op]; p != nil && p.machine != nil && p.watches() {
			c.feed(p, ev)
		}
	case kadt.Recalled:
		if ev.Page != nil {
			c.feed(&c.upkeep[surveyor], ev)
		}
	case kadt.Listed, kadt.Fetched:
		c.readHeld(ev)
	case kadt.Moved:
		if peers.MoveMatters(c.address.self, ev.Peer) {
			c.book.Reach.Reset()
		}
		c.address.moved(ev)
		c.feed(&c.upkeep[sweep], &kadt.Event{Kind: kadt.Moved, Peer: ev.Peer})
		c.feed(&c.upkeep[refresh], &kadt.Event{Kind: kadt.Moved, Peer: ev.Peer})
	case kadt.Restored, kadt.Reachability:
		c.broadcast(ev)
	case kadt.Rejoin:
		if !c.paused {
			c.noteUse()
			c.broadcast(ev)
		}
	case kadt.Pause:
		c.pause()
	case kadt.Resume:
		c.resume()
	case kadt.SetMode:
		c.setMode(ev.Mode)
	default:
	}
}

func (c *Core) broadcast(ev *kadt.Event) {
	for i := range c.upkeep {
		nothingToRefresh := i == refresh && ev.Kind == kadt.Rejoin && c.join.joins == 0
		if !nothingToRefresh {
			c.feed(&c.upkeep[i], ev)
		}
	}
	if ev.KnownAlive() {
		c.join.joins = c.bootstrap.Joins() // such a table needs no first refresh
	}
}

// tickUpkeep steps the upkeep machines that are due. They share the table and the book, so any
// step may have moved their deadlines.
func (c *Core) tickUpkeep() {
	c.upkeepDue, c.stirred = kadt.Never, false
	for i, m := range &c.machines {
		if c.paused && i != store {
			continue
		}
		if due, ok := m.Deadline(); ok && due <= c.now {
			c.feed(&c.upkeep[i], &kadt.Event{Kind: kadt.Tick})
		} else if ok {
			c.upkeepDue = min(c.upkeepDue, due)
		}
	}
}

// followJoin acts on the progress of the bootstrap: it starts the refresh, and starts or fails
// the operations that wait.
func (c *Core) followJoin() {
	if joins := c.bootstrap.Joins(); joins != c.join.joins {
		c.join.joins = joins
		c.feed(&c.upkeep[refresh], &kadt.Event{Kind: kadt.Rejoin})
		c.tellWatches(kadt.Rejoin)
	}
	if rounds := c.refresh.Rounds(); rounds != c.rounds {
		c.rounds = rounds
		c.feed(&c.upkeep[probe], &kadt.Event{Kind: kadt.Refreshed})
		c.upkeep[resting].Post(kadt.Event{Kind: kadt.Refreshed})
		if c.bootstrap.Vouched() {
			c.table.SetExplored()
		}
	}
	if !c.refresh.Busy() {
		c.refreshes = c.rounds
	}
	c.join.follow()
	if len(c.operations.waiting) > 0 {
		c.operations.waiting = slices.DeleteFunc(c.operations.waiting, c.endWait)
	}
}

func (c *Core) deliver() {
	for i := 0; i < len(c.inbox); i++ {
		d := c.inbox[i]
		c.feed(d.to, &d.ev)
	}
	clear(c.inbox)
	c.inbox = c.inbox[:0]
}

// feed steps one machine, and acts on its commands. The machine appends them to c.out.
// Those for the driver stay there, and those for the core are taken out again.
func (c *Core) feed(p *process, ev *kadt.Event) {
	if p.done {
		return
	}
	c.stirred = true
	kept := len(c.out)
	c.out = p.machine.Step(c.now, *ev, c.out)
	end := len(c.out)
	for i := kept; i < end; i++ {
		cmd := &c.out[i]
		cmd.Op = p.id
		switch {
		case cmd.Kind == kadt.Send && cmd.Request.Blocks():
			goes := c.sends.SubmitHold(c.now, &p.Sender, cmd)
			if goes {
				c.out[kept] = *cmd
				kept++
			}
		case cmd.Kind == kadt.Send:
			c.sends.Submit(c.now, &p.Sender, cmd)
		case cmd.Kind == kadt.Run:
			c.run(p, cmd.Task)
		case cmd.Kind == kadt.Done:
			c.finish(p, cmd.Result)
		case cmd.Kind == kadt.Return && p.parent != nil:
			p.Awaited = false
			p.discountWithdrawn(cmd.Result)
			p.parent.Post(kadt.NewFinished(p.Task, cmd.Result, false))
		case cmd.Kind == kadt.Judge && p.id == 0:
			c.judgeForUpkeep(p, *cmd)
		case (cmd.Kind == kadt.Found || cmd.Kind == kadt.Settled) && p.parent != nil:
			// No caller waits for it.
		case cmd.Kind == kadt.Added || cmd.Kind == kadt.Removed:
			c.out[kept] = c.tableChanged(cmd)
			kept++
		default:
			p.Awaited = p.Awaited && cmd.Kind != kadt.Return
			c.out[kept] = *cmd
			kept++
		}
	}
	c.out = slices.Delete(c.out, kept, end)
	if p.Task != nil && !p.done {
		c.operations.timers.follow(p)
	}
}
