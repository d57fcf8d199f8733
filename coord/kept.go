package coord

import (
	"context"
	"iter"
	"math"
	"slices"
	"time"

	p2prouting "github.com/libp2p/go-libp2p/core/routing"

	"github.com/kadenza-dht/kadenza/kadt"
)

// keptStep is the stretch of the keyspace whose kept keys are listed at a time.
const keptStep = 1 << 48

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

// KeptKey is a key that the node keeps publishing.
type KeptKey struct {
	// Key is a value's key, or a multihash as string(key).
	Key string
	// Value is nil for a key that the node provides.
	Value []byte
	Publication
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
	return c.publication(item), nil
}

func (c *Coordinator) publication(item *kadt.Item) Publication {
	p := Publication{Holders: item.Holders, Pending: item.Pending, Lacking: item.Lacking}
	// Until a value has holders, its time is that of our own write.
	if item.Holders > 0 || (item.Value == nil && item.Published != 0) {
		p.Last = time.Unix(0, int64(item.Published))
	}
	if c.standing.Load().Deserted {
		p.Holders, p.Pending = 0, true
	}
	return p
}

// KeptKeys yields all kept keys, in the order of the keyspace, and ends at its first error.
// It reads a few at a time, and the keys may be changed meanwhile.
func (c *Coordinator) KeptKeys(ctx context.Context) iter.Seq2[KeptKey, error] {
	return keptKeys(ctx, []*Coordinator{c})
}

// keptKeys yields each key as the first of nodes that keeps it has it.
func keptKeys(ctx context.Context, nodes []*Coordinator) iter.Seq2[KeptKey, error] {
	return func(yield func(KeptKey, error) bool) {
		for step := range uint64(math.MaxUint64/keptStep + 1) {
			keys, err := keptFrom(ctx, nodes, step*keptStep)
			if err != nil {
				yield(KeptKey{}, err)
				return
			}
			for _, key := range keys {
				if !yield(key, nil) {
					return
				}
			}
		}
	}
}

func keptFrom(ctx context.Context, nodes []*Coordinator, from uint64) (keys []KeptKey, err error) {
	for _, c := range nodes {
		if err := c.enter(); err != nil {
			return nil, err
		}
		page, err := c.raw.Store.LoadPage(&kadt.Page{From: from, To: from + keptStep - 1, Before: kadt.Never, Limit: math.MaxInt})
		c.running.Done()
		if err != nil {
			return nil, c.closedOr(err)
		}
		earlier := keys
		for _, item := range page.Items {
			if !slices.ContainsFunc(earlier, func(key KeptKey) bool { return key.Key == item.Target.Preimage }) {
				keys = append(keys, KeptKey{item.Target.Preimage, slices.Clone(item.Value), c.publication(&item)})
			}
		}
	}
	return keys, ctx.Err()
}
