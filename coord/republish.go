package coord

import (
	"context"
	"time"

	p2prouting "github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/internal/rawnode"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Publication says how a kept key stands.
type Publication struct {
	// Last is when a majority of its closest servers last took it, or zero.
	Last time.Time
	// Holders counts those of its closest servers that have it, and Lacking those that do
	// not, which the node keeps trying. Both follow the swarm as it changes. Without
	// Swarm.RecordsFollow, Holders is as of Last and Lacking is zero.
	Holders int
	// Pending says that it is new, or that no majority has it.
	Pending bool
	Lacking int
}

// StartProviding announces this node as a provider of keys, and keeps doing so
// every Config.RepublishInterval, across restarts. It returns once the keys are
// in the datastore, whether or not the node has joined. If any key is invalid,
// none is taken. Many keys in one call are much cheaper than one in each.
func (c *Coordinator) StartProviding(ctx context.Context, keys ...multihash.Multihash) error {
	return c.editKept(func() error { return rawnode.StartProviding(ctx, c.raw, keys) })
}

// StopProviding stops announcing keys. The records that servers hold expire by
// themselves. A key that is not being provided is no error.
func (c *Coordinator) StopProviding(ctx context.Context, keys ...multihash.Multihash) error {
	return c.editKept(func() error { return rawnode.StopProviding(ctx, c.raw, keys) })
}

// StartRepublishing keeps a value alive, ours or anybody's, as StartProviding
// does a key. If a later value is written under the key, by this node or by another,
// that one is republished instead.
func (c *Coordinator) StartRepublishing(ctx context.Context, key string, value []byte) error {
	return c.editKept(func() error { return c.raw.StartRepublishing(ctx, c.wallTime(), key, value) })
}

// StopRepublishing undoes [Coordinator.StartRepublishing].
func (c *Coordinator) StopRepublishing(ctx context.Context, key string) error {
	return c.editKept(func() error { return c.raw.StopRepublishing(ctx, key) })
}

// Publication says when a kept key was last published, and to how many peers.
// The key is a value's key, or a multihash as string(key). One that is not kept
// is routing.ErrNotFound.
func (c *Coordinator) Publication(key string) (Publication, error) {
	if err := c.enter(); err != nil {
		return Publication{}, err
	}
	defer c.running.Done()
	item, err := c.raw.Store.Kept(kadt.KeyOf(key))
	if err != nil {
		return Publication{}, c.closedOr(err)
	} else if item == nil {
		return Publication{}, p2prouting.ErrNotFound
	}
	p := Publication{Holders: item.Holders, Pending: item.Pending, Lacking: item.Lacking}
	// Until a value has holders, its time is that of our own write.
	if item.Holders > 0 || (item.Value == nil && item.Published != 0) {
		p.Last = time.Unix(0, int64(item.Published))
	}
	if !c.hasPeers() {
		if status, _ := c.coreStatus(); status.Deserted {
			p.Holders, p.Pending = 0, true
		}
	}
	return p, nil
}

// editKept changes the kept keys, unless the node is closed.
func (c *Coordinator) editKept(edit func() error) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	return c.closedOr(edit())
}
