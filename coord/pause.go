package coord

import (
	"errors"
	"fmt"
	"time"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Pause silences the node, for a program that goes to the background. When it returns, the node sends nothing,
// serves nobody, and has closed the connections that it opened, but for those that the program also uses or
// has asked for with FindPeer.
//
// Calls that need the network fail with [ErrPaused], also those that are under way. Keys may still be handed
// over to be kept, and are published after [Coordinator.Resume]. Records expire as ever in the meantime.
func (c *Coordinator) Pause() {
	c.post(input{event: kadt.Event{Kind: kadt.Pause}})
	c.awaitActor()
	// The last sends have been aborted, and only the caller's vetting can hold them up.
	giveUp := time.NewTimer(closeTimeout)
	defer giveUp.Stop()
	for now := c.standing.Load(); now.Paused && !now.Stopped; now = c.standing.Load() {
		select {
		case <-now.outdated:
		case <-giveUp.C:
			return
		case <-c.life.Done():
			return
		}
	}
	c.awaitHost()
}

// Resume undoes [Coordinator.Pause]. A call may follow at once.
func (c *Coordinator) Resume() {
	c.post(input{event: kadt.Event{Kind: kadt.Resume}})
	c.awaitHost()
}

// SetMode changes the mode of a running node. When it returns, the host offers the protocol or has ceased to. A
// server that becomes a client keeps its records, but nobody asks it for them: call [Coordinator.HandOver] first.
func (c *Coordinator) SetMode(mode Mode) error {
	if err := c.checkMode(mode); err != nil {
		return err
	}
	c.post(input{event: kadt.Event{Kind: kadt.SetMode, Mode: mode}})
	c.awaitHost()
	if c.life.Err() != nil {
		return ErrClosed
	}
	return nil
}

func (c *Coordinator) checkMode(mode Mode) error {
	switch {
	case c.life.Err() != nil:
		return ErrClosed
	case mode != ModeServer && mode != ModeClient && mode != ModeAuto:
		return fmt.Errorf("SetMode: %d is no mode: want ModeServer, ModeClient or ModeAuto", mode)
	case mode != ModeClient && !c.swarm.Worked(c.actor.self):
		return errors.New("SetMode: this identity lacks the proof of work that Swarm.Difficulty asks of a server")
	}
	if err := c.checkUnserved(mode); err != nil {
		return fmt.Errorf("SetMode: %w", err)
	}
	return nil
}

// awaitActor returns once the actor has taken all that was posted before.
func (c *Coordinator) awaitActor() { inspect(c, func(kadt.Time, *core.Core) bool { return true }) }

// awaitHost returns once the host has also been told what came of that.
func (c *Coordinator) awaitHost() {
	c.awaitActor()
	done := make(chan struct{})
	select {
	case c.chores.hostBarrier <- done:
		select {
		case <-done:
		case <-c.life.Done():
		}
	case <-c.life.Done():
	}
}

// Pause is [Coordinator.Pause] in every swarm.
func (m *Multi) Pause() {
	for _, c := range m.nodes {
		c.Pause()
	}
	// A connection that two swarms have shared was in use when the first hung up.
	for _, c := range m.nodes {
		if c.standing.Load().Stopped {
			c.adapter.HangUp(nil)
		}
	}
}

// Resume is [Coordinator.Resume] in every swarm.
func (m *Multi) Resume() {
	for _, c := range m.nodes {
		c.Resume()
	}
}

// SetMode is [Coordinator.SetMode] in every swarm, or in none if any would refuse.
func (m *Multi) SetMode(mode Mode) error {
	if err := onAll(m.nodes, func(c *Coordinator) error { return c.checkMode(mode) }); err != nil {
		return err
	}
	return onAll(m.nodes, func(c *Coordinator) error { return c.SetMode(mode) })
}
