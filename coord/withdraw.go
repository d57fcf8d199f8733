package coord

import (
	"context"
	"errors"
	"slices"

	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/internal/rawnode"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Withdraw stops providing keys, and takes the node's records off their servers, also off those that are no longer
// among the closest. It returns nil once a majority of each key's closest servers has confirmed, and all others but the
// slow have too. A holder that does not answer counts among those, unless another server takes its place.
// If most of them run a program that cannot withdraw, the error is [ErrCannotWithdraw].
//
// Unless a key is invalid or the datastore fails, the keys are no longer provided whatever the error. The node goes on
// trying the holders that it has not reached, across restarts, until their records expire. Only ctx bounds the call.
func (c *Coordinator) Withdraw(ctx context.Context, keys ...multihash.Multihash) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	if err := rawnode.CheckKeys(c.raw, keys); err != nil {
		return err
	}
	var errs []error
	for items := range rawnode.Batches(keys) {
		op := &call{task: kadt.Task{Kind: kadt.TaskWithdraw, Items: items}, owed: true}
		if err := c.prepare(ctx, op); err != nil {
			return err
		}
		_, err := c.run(ctx, op)
		errs = append(errs, err)
	}
	return c.closedOr(errors.Join(errs...))
}

// Leave withdraws the records of all kept provider keys, within ctx, and closes the node. The keys stay kept, and are
// announced again after the next start. It is for a service that stops, and should not be found until it is back.
// What the node has only announced once, with Provide or Advertise, needs [Coordinator.Withdraw].
func (c *Coordinator) Leave(ctx context.Context) error {
	return errors.Join(c.withdrawKept(ctx), c.Close())
}

func (c *Coordinator) withdrawKept(ctx context.Context) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	c.leaving.Store(true)
	var errs []error
	for items, err := range c.raw.Unpublish(ctx) {
		if err == nil {
			_, err = c.run(ctx, &call{task: kadt.Task{Kind: kadt.TaskWithdraw, Items: items}})
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// Leave is [Coordinator.Leave] in every swarm. One without peers is only closed.
func (m *Multi) Leave(ctx context.Context) error {
	anyJoined := slices.ContainsFunc(m.nodes, (*Coordinator).hasPeers)
	return onAll(m.nodes, func(c *Coordinator) error {
		if anyJoined && !c.hasPeers() {
			return c.Close()
		}
		return c.Leave(ctx)
	})
}

// Withdraw is [Coordinator.Withdraw] in every swarm. A record that stays in any of them can still be found, so it
// must succeed in all that have peers or expect some. The others do it in the background.
func (m *Multi) Withdraw(ctx context.Context, keys ...multihash.Multihash) error {
	anyJoined := slices.ContainsFunc(m.nodes, (*Coordinator).hasPeers)
	return onAll(m.nodes, func(c *Coordinator) error {
		if anyJoined && !c.hasPeers() && !c.expectsPeers() {
			return c.StopProviding(ctx, keys...)
		}
		if err := c.Withdraw(ctx, keys...); err != nil {
			return c.named(ctx, err)
		}
		return nil
	})
}
