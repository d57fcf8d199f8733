package coord

import (
	"context"
	"iter"

	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/internal/rawnode"
)

// StartProviding announces this node as a provider of keys, and keeps doing so
// every Config.RepublishInterval, across restarts. It returns once the keys are
// in the datastore, whether or not the node has joined. If any key is invalid,
// none is taken. Many keys in one call are much cheaper than one in each.
func (c *Coordinator) StartProviding(ctx context.Context, keys ...multihash.Multihash) error {
	return c.editKept(ctx, "start-providing", func() error { return rawnode.StartProviding(ctx, c.raw, keys, false) })
}

// StopProviding stops announcing keys, and has them withdrawn in the background, as [Coordinator.Withdraw]
// would. It returns once that is in the datastore. A key that is not being provided is no error.
func (c *Coordinator) StopProviding(ctx context.Context, keys ...multihash.Multihash) error {
	return c.editKept(ctx, "stop-providing", func() error { return rawnode.StopProviding(ctx, c.wallTime(), c.raw, keys) })
}

// Difference counts the keys that [Coordinator.ReplaceProviding] has added and dropped.
type Difference struct{ Added, Dropped int }

// ReplaceProviding makes keys the whole set that this node provides. They may come in any order,
// and more than once. New ones are announced, the others keep their schedule, and those that have
// not come by the end are dropped, and withdrawn in the background.
// It needs a byte of memory for each key, and writes only what changes.
//
// If keys yields an error or an invalid key, or ctx ends first, nothing is dropped. Kept values
// stay, as do keys that StartProviding is given meanwhile. A second call at once is [ErrBusy].
func (c *Coordinator) ReplaceProviding(ctx context.Context, keys iter.Seq2[multihash.Multihash, error]) (Difference, error) {
	return replaceProviding(ctx, []*Coordinator{c}, keys)
}

// replaceProviding does not count as a running call, since it waits for the caller's stream.
// The store of a closed node refuses it.
func replaceProviding(ctx context.Context, nodes []*Coordinator, keys iter.Seq2[multihash.Multihash, error]) (d Difference, err error) {
	var raw []*rawnode.Node
	for _, c := range nodes {
		if c.life.Err() != nil {
			return d, ErrClosed
		}
		raw = append(raw, c.raw)
	}
	span := nodes[0].startSpan(ctx, "replace-providing")
	d.Added, d.Dropped, err = rawnode.Replace(ctx, nodes[0].wallTime, raw, keys)
	for _, c := range nodes {
		err = c.closedOr(err)
	}
	span.end(err)
	return d, err
}

// StartRepublishing keeps a value alive, ours or anybody's, as StartProviding
// does a key. If a later value is written under the key, by this node or by another,
// that one is republished instead.
func (c *Coordinator) StartRepublishing(ctx context.Context, key string, value []byte) error {
	return c.editKept(ctx, "start-republishing", func() error { return c.raw.StartRepublishing(ctx, c.wallTime(), key, value) })
}

// StopRepublishing undoes [Coordinator.StartRepublishing].
func (c *Coordinator) StopRepublishing(ctx context.Context, key string) error {
	return c.editKept(ctx, "stop-republishing", func() error { return c.raw.StopRepublishing(ctx, key) })
}

// editKept changes the kept keys, unless the node is closed.
func (c *Coordinator) editKept(ctx context.Context, name string, edit func() error) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	span := c.startSpan(ctx, name)
	err := c.closedOr(edit())
	span.end(err)
	return err
}

// MultihashProvider is boxo's provider.MultihashProvider, which its blockstore, pinner and MFS
// tell of new blocks. Get one from [Coordinator.MultihashProvider] or [Multi.MultihashProvider].
type MultihashProvider struct{ nodes []*Coordinator }

// MultihashProvider returns StartProviding in the form that boxo calls.
func (c *Coordinator) MultihashProvider() MultihashProvider {
	return MultihashProvider{[]*Coordinator{c}}
}

// StartProviding is [Coordinator.StartProviding]. With force, keys that are kept already are
// announced again now.
func (p MultihashProvider) StartProviding(force bool, keys ...multihash.Multihash) error {
	return onAll(p.nodes, func(c *Coordinator) error {
		return c.editKept(c.life, "start-providing", func() error { return rawnode.StartProviding(c.life, c.raw, keys, force) })
	})
}
