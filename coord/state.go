package coord

import (
	"context"
	"fmt"
	"sync"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/kadt"
)

// State is the part of a node's [Status] that [Coordinator.Watch] follows.
type State struct {
	Swarm string
	// Joined becomes true when the node joins, and false when it loses its swarm.
	Joined bool
	// Serving says whether the node is a server, which [ModeAuto] changes.
	Serving bool
	// Refreshes goes up whenever a refresh of the table has ended.
	Refreshes int
	// Paused says whether the node is. It is not Joined then.
	Paused bool
}

// standing is the core's as of its last step. outdated is closed when there is a later one.
type standing struct {
	core.Standing
	outdated chan struct{}
}

// publishStanding is for the actor alone.
func (c *Coordinator) publishStanding(now core.Standing) {
	last := c.standing.Load()
	if last != nil && last.Standing == now {
		return
	}
	c.standing.Store(&standing{now, make(chan struct{})})
	if last != nil {
		close(last.outdated)
	}
}

// Ready reports whether the node has joined. boxo's reprovider waits for that.
func (c *Coordinator) Ready() bool { return c.life.Err() == nil && c.standing.Load().Joined }

// Watch yields the node's state at once, and again whenever it changes. A reader who falls
// behind gets the latest, and holds up nothing. The channel is closed when ctx ends or the node is.
func (c *Coordinator) Watch(ctx context.Context) <-chan State { return watch(ctx, []*Coordinator{c}) }

func watch(ctx context.Context, nodes []*Coordinator) <-chan State {
	states := make(chan State)
	var watchers sync.WaitGroup
	for _, c := range nodes {
		if c.enter() == nil {
			watchers.Go(func() {
				defer c.running.Done()
				c.sendStates(ctx, states)
			})
		}
	}
	go func() {
		watchers.Wait()
		close(states)
	}()
	return states
}

func (c *Coordinator) sendStates(ctx context.Context, states chan<- State) {
	for sent := (State{}); ; {
		now, out := c.standing.Load(), states
		state := State{Swarm: c.swarm.Protocol, Joined: now.Joined, Serving: now.Serving, Refreshes: now.Refreshes, Paused: now.Paused}
		if state == sent {
			out = nil
		}
		select {
		case out <- state:
			sent = state
		case <-now.outdated:
		case <-ctx.Done():
			return
		case <-c.life.Done():
			return
		}
	}
}

// Refresh is [Coordinator.Bootstrap] that waits until the table has been refreshed. Like
// [Coordinator.WaitJoined] it outlasts failed attempts, for as long as ctx does.
func (c *Coordinator) Refresh(ctx context.Context) error {
	if err := c.Bootstrap(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// The actor has begun the refresh by the time that it answers.
	before, _ := inspect(c, func(_ kadt.Time, inner *core.Core) int { return inner.Standing().Refreshes })
	for state := range c.Watch(ctx) {
		if state.Refreshes > before {
			return nil
		}
		if state.Paused {
			return ErrPaused
		}
	}
	if c.life.Err() != nil {
		return ErrClosed
	}
	if reason := c.Status().Reason; reason != "" {
		return fmt.Errorf("%w while waiting to join: %s", ctx.Err(), reason)
	}
	return ctx.Err()
}
