package coord

import (
	"context"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxQueued is the length of a chore queue from which a Disconnect is dropped. The
	// core offers that connection again later.
	maxQueued = 4096
	// maxLateResults bounds the results that wait to be adopted. Any more are dropped,
	// and our own copy stays as it is until the next read.
	maxLateResults = 256
)

// chores is the work that the actor may not wait for, because it calls the host or the
// datastore. Each queue has a goroutine, so that a slow kind holds up no other.
type chores struct {
	// host has Added, Removed, Disconnect, HangUp, Shed and Serve. store has all for the store
	// but Collect and Sync.
	host, store, collect, sync choreQueue
	lateResults                chan lateResult
	// hostBarrier takes a channel to close once the host queue has been worked off.
	hostBarrier chan chan struct{}
}

// lateResult is the end of a call whose caller has returned already.
type lateResult struct {
	task   *kadt.Task
	result *kadt.Result
}

func newChores() chores {
	return chores{
		host: newChoreQueue(), store: newChoreQueue(), collect: newChoreQueue(), sync: newChoreQueue(),
		lateResults: make(chan lateResult, maxLateResults), hostBarrier: make(chan chan struct{}),
	}
}

// choreQueue stays bounded however long its goroutine is stuck:
//
//   - Added and Removed for one peer cancel out, which leaves two tables' worth at most.
//   - Serve, HangUp, Collect, SaveTable and Sync each replace the last of their kind.
//   - SaveServers and SaveLedger replace the last for the same part of the keyspace.
//   - Disconnect and Shed stop at maxQueued.
//   - Each of the sweep's few jobs waits for its Load before it emits more.
//   - So do the few deliveries that hand values on, for their List and Fetch, and the few withdrawals for theirs.
type choreQueue struct{ *mailbox[kadt.Command] }

func newChoreQueue() choreQueue { return choreQueue{newMailbox[kadt.Command]()} }

func (q choreQueue) add(cmd kadt.Command) {
	q.edit(func(queued []kadt.Command) []kadt.Command { return merge(queued, cmd) })
}

func merge(queued []kadt.Command, cmd kadt.Command) []kadt.Command {
	i := slices.IndexFunc(queued, func(earlier kadt.Command) bool { return concerns(&cmd, &earlier) })
	switch {
	case i >= 0 && changesTable(&cmd):
		return slices.Delete(queued, i, i+1)
	case i >= 0:
		queued[i] = cmd
		return queued
	case (cmd.Kind == kadt.Disconnect || cmd.Kind == kadt.Shed) && len(queued) >= maxQueued:
		return queued
	default:
		return append(queued, cmd)
	}
}

func changesTable(cmd *kadt.Command) bool { return cmd.Kind == kadt.Added || cmd.Kind == kadt.Removed }

// concerns reports whether cmd makes an earlier command pointless.
func concerns(cmd, earlier *kadt.Command) bool {
	switch cmd.Kind {
	case kadt.Added, kadt.Removed:
		return changesTable(earlier) && earlier.Kind != cmd.Kind && earlier.Peer.Key() == cmd.Peer.Key()
	case kadt.Disconnect, kadt.Shed:
		return earlier.Kind == cmd.Kind && earlier.Peer.Key() == cmd.Peer.Key()
	case kadt.SaveServers, kadt.SaveLedger:
		return earlier.Kind == cmd.Kind && earlier.Page.From == cmd.Page.From
	case kadt.Serve, kadt.HangUp, kadt.Collect, kadt.SaveTable, kadt.Sync:
		return earlier.Kind == cmd.Kind
	default:
		return false
	}
}

// startChores starts the goroutines, which run until the actor has stopped.
func (c *Coordinator) startChores() {
	c.running.Go(c.serveHost)
	execute := func(cmd kadt.Command) {
		switch {
		case cmd.Kind == kadt.SaveLedger:
			c.raw.Execute(context.Background(), c.wallTime(), &cmd) // as in saveLedger
		case c.leaving.Load() && (cmd.Kind == kadt.Load || cmd.Kind == kadt.Save):
		default:
			c.raw.Execute(c.life, c.wallTime(), &cmd)
		}
	}
	for _, queue := range []choreQueue{c.chores.store, c.chores.collect, c.chores.sync} {
		c.running.Go(func() { queue.serve(c.stopped, execute) })
	}
	c.running.Go(func() {
		for {
			select {
			case late := <-c.chores.lateResults:
				c.raw.Adopt(c.life, c.wallTime(), late.task, late.result)
			case <-c.stopped:
				return
			}
		}
	})
}

func (c *Coordinator) serveHost() {
	for {
		select {
		case <-c.chores.host.ready:
			c.flushHostChores()
		case done := <-c.chores.hostBarrier:
			c.flushHostChores()
			close(done)
		case <-c.stopped:
			return
		}
	}
}

func (c *Coordinator) tellHost(cmd kadt.Command) {
	switch cmd.Kind {
	case kadt.Added:
		c.adapter.Keep(cmd.Peer.ID(), cmd.Protects())
	case kadt.Removed:
		c.adapter.Release(cmd.Peer.ID())
	case kadt.Disconnect:
		c.adapter.Disconnect(cmd.Peer.ID())
	case kadt.HangUp:
		c.adapter.HangUp(cmd.Peers)
	case kadt.Shed:
		c.adapter.Shed(cmd.Peer.ID())
	case kadt.Serve:
		c.offer(cmd.StartsServing())
	default:
	}
}

func (c *Coordinator) offer(on bool) {
	if on {
		c.offering.Store(true)
	}
	c.adapter.Serve(on)
	c.offering.Store(on)
}

// flushHostChores is for their goroutine, or for whoever knows that it is not running.
func (c *Coordinator) flushHostChores() {
	for _, cmd := range c.chores.host.take() {
		c.tellHost(cmd)
	}
}

// saveLedger carries out what the last steps have left queued for it, so that a restart knows all holders.
func (c *Coordinator) saveLedger() {
	for _, cmd := range c.chores.store.take() {
		if cmd.Kind == kadt.SaveLedger {
			c.raw.Execute(context.Background(), c.wallTime(), &cmd)
		}
	}
}
