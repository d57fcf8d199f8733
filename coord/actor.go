package coord

import (
	"time"

	"github.com/benbjohnson/clock"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/internal/journal"
	"github.com/kadenza-dht/kadenza/internal/journal/trace"
	"github.com/kadenza-dht/kadenza/internal/rawnode"
	"github.com/kadenza-dht/kadenza/kadt"
)

// input is an event for the core, with the call that it starts, or else a
// question about the core.
type input struct {
	event   kadt.Event
	call    *call
	inspect func(kadt.Time, *core.Core)
}

// actor is the state of the one goroutine that drives the core.
type actor struct {
	c    *Coordinator
	core *core.Core
	self kadt.Key

	// The core's time is offset plus the monotonic time since epoch.
	epoch  time.Time
	offset kadt.Time
	// latest is the last time that now has returned.
	latest kadt.Time
	// alarm is when the timer fires.
	alarm kadt.Time

	calls    map[kadt.OpID]*call
	sends    map[kadt.RequestID]openSend
	senders  senders
	commands []kadt.Command
	recorder recorder
}

func (a *actor) init(c *Coordinator, params core.Params) (err error) {
	epoch := c.clock.Now()
	*a = actor{
		c: c, self: kadt.KeyOf(string(params.Self)), epoch: epoch, offset: kadt.Time(epoch.UnixNano()), alarm: kadt.Never,
		calls: map[kadt.OpID]*call{}, sends: map[kadt.RequestID]openSend{}, senders: senders{next: make(chan *exchange)},
	}
	a.core, err = core.New(a.offset, params)
	c.publishStanding(core.Standing{})
	return err
}

// now never goes back. It follows the wall clock when that leaps ahead, as it
// does after a suspend, so that records are republished before they expire.
func (a *actor) now() kadt.Time {
	wall := a.c.clock.Now()
	now := a.offset.Add(wall.Sub(a.epoch))
	if leap := kadt.Time(wall.UnixNano()).Sub(now); leap > time.Minute {
		a.offset, now = a.offset.Add(leap), now.Add(leap)
		a.alarm = kadt.Never // the timer has not leapt, and must be set again
	}
	if now < a.latest { // a clock without a monotonic reading was set back
		a.offset, now = a.offset.Add(a.latest.Sub(now)), a.latest
	}
	a.latest = now
	return now
}

func (a *actor) run() {
	c := a.c
	defer close(c.stopped)
	defer a.recorder.end(journal.Closed)
	timer := c.clock.Timer(time.Hour)
	defer timer.Stop()
	for c.life.Err() == nil {
		due := a.arm(timer)
		if due {
			a.tick()
			continue
		}
		select {
		case in := <-c.inbox:
			a.take(in)
		case ev := <-c.hints:
			a.step(ev)
		case <-c.unsynced:
			a.step(kadt.Event{Kind: kadt.Unsynced})
		case <-timer.C:
			a.alarm = kadt.Never
		case <-c.life.Done():
		}
	}
}

// arm makes the timer fire by the core's deadline, and reports whether that has
// passed. A timer that fires early costs one look.
func (a *actor) arm(timer *clock.Timer) (due bool) {
	deadline, ok := a.core.Deadline()
	if !ok {
		return false
	}
	// An alarm that has passed without firing was set before the clock leapt.
	if now := a.now(); deadline > now && (deadline < a.alarm || a.alarm <= now) {
		a.alarm = deadline
		timer.Reset(deadline.Sub(now))
	}
	return a.now() >= deadline
}

// tick takes the events that are queued before it fires a deadline, so that our
// own backlog does not look like slow peers.
func (a *actor) tick() {
	for range len(a.c.inbox) {
		a.take(<-a.c.inbox)
	}
	a.step(kadt.Event{Kind: kadt.Tick})
}

func (a *actor) take(in input) {
	switch ev := &in.event; {
	case in.inspect != nil:
		in.inspect(a.now(), a.core)
		return
	case in.call != nil:
		a.calls[ev.Op] = in.call
		a.tell(in.call.follower, ev, nil)
	case ev.Kind == kadt.Replied || ev.Kind == kadt.Failed:
		a.closeSend(ev)
	}
	a.step(in.event)
	if op := a.calls[in.event.Op]; in.call != nil && op != nil && op.begun != nil {
		op.begun()
	}
}

func (a *actor) step(ev kadt.Event) {
	now := a.now()
	a.commands = a.core.Step(now, ev, a.commands[:0])
	a.recorder.record(now, &ev, a.commands)
	// The table is published first, so that what a caller has been told is served.
	a.c.table.Store(a.core.Snapshot())
	a.c.publishStanding(a.core.Standing())
	for i := range a.commands {
		a.obey(&a.commands[i], a.commands[i+1:])
	}
	clear(a.commands)
}

// obey carries out a command, which the step has emitted before some others.
func (a *actor) obey(cmd *kadt.Command, later []kadt.Command) {
	c := a.c
	switch cmd.Kind {
	case kadt.Send:
		a.send(cmd, later)
	case kadt.Abort:
		a.abort(cmd.ID)
	case kadt.Judge:
		judge, expired := *cmd, cmd.Op != 0 && a.calls[cmd.Op].expired
		a.spawn(func() kadt.Event { return rawnode.Judge(c.validators, &judge, expired) })
	case kadt.AskSelf:
		life, id, request := a.calls[cmd.Op].life, cmd.Op, cmd.Request
		a.spawn(func() kadt.Event { return kadt.Event{Kind: kadt.SelfAnswered, Op: id, Reply: c.askSelf(life, request)} })
	case kadt.Supply:
		a.spawn(c.bootstrapPeers)
	case kadt.Found, kadt.Return, kadt.Settled, kadt.Done:
		a.report(*cmd)
	case kadt.Added, kadt.Removed, kadt.Disconnect, kadt.HangUp, kadt.Shed, kadt.Serve:
		c.chores.host.add(*cmd)
	case kadt.Load, kadt.Save, kadt.List, kadt.Fetch, kadt.SaveTable, kadt.SaveServers, kadt.LoadWithdrawal, kadt.EndWithdrawal, kadt.SaveLedger:
		c.chores.store.add(*cmd)
	case kadt.Collect:
		c.chores.collect.add(*cmd)
	case kadt.Sync:
		c.chores.sync.add(*cmd)
	default:
	}
}

// tell passes an event or a command to a call's follower, if it has one.
func (a *actor) tell(follower trace.Follower, ev *kadt.Event, cmd *kadt.Command) {
	if follower != nil {
		follower(time.Duration(a.now()), ev, cmd)
	}
}

// report passes a Found, Return, Settled or Done to the caller.
func (a *actor) report(cmd kadt.Command) {
	op := a.calls[cmd.Op]
	a.tell(op.follower, nil, &cmd)
	op.notes.put(note{kind: cmd.Kind, peer: cmd.Peer, record: cmd.Record, result: cmd.Result, gone: cmd.IsGone()})
	if cmd.Kind != kadt.Done {
		return
	}
	delete(a.calls, cmd.Op)
	// The caller may have left at an earlier Return.
	if rawnode.Outdates(&op.task, cmd.Result) {
		select {
		case a.c.chores.lateResults <- lateResult{&op.task, cmd.Result}:
		default:
		}
	}
}

// spawn does work that may block, and queues the event that comes of it.
func (a *actor) spawn(work func() kadt.Event) {
	a.c.running.Go(func() { a.c.post(input{event: work()}) })
}

func (c *Coordinator) bootstrapPeers() kadt.Event {
	ev := kadt.Event{Kind: kadt.Supplied, Peers: c.bootstrap[:len(c.bootstrap):len(c.bootstrap)]}
	if c.supply == nil {
		return ev
	}
	ctx, cancel := c.clock.WithTimeout(c.life, c.config.RequestTimeout)
	defer cancel()
	supplied, err := c.supply(ctx)
	if err != nil {
		ev.Detail = "seeking bootstrap peers: " + err.Error()
	}
	for _, info := range supplied {
		if _, err := peer.IDFromBytes([]byte(info.ID)); err == nil {
			ev.Peers = append(ev.Peers, kadt.PeerFromInfo(info))
		}
	}
	return ev
}
