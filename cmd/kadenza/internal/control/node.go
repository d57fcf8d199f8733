package control

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"sync"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/coord"
)

// keysAtOnce is how many keys of a list go to the node in one call.
const keysAtOnce = 1 << 15

// Verb says what to do with a list of keys.
type Verb string

// The verbs.
const (
	Provide   Verb = "provide"
	Unprovide Verb = "unprovide"
	Replace   Verb = "replace"
	// Drop is Unprovide that does not wait for the servers.
	Drop Verb = "drop"
)

// Change says what has come of a list.
type Change struct {
	Added   int `json:"added"`
	Dropped int `json:"dropped"`
	// Kept counts all keys and names afterwards.
	Kept int `json:"kept"`
	// PendingReason says why the node cannot announce its keys, if that is known already.
	PendingReason string `json:"pending_reason,omitempty"`
	// NotWithdrawn says why servers may still have the records of a list that is unprovided.
	NotWithdrawn string `json:"not_withdrawn,omitempty"`
}

// Key is a kept key or name.
type Key struct {
	// Key is a CID, or an /ipns/ path.
	Key     string    `json:"key"`
	Last    time.Time `json:"last_published,omitzero"`
	Holders int       `json:"holders"`
	Lacking int       `json:"lacking"`
	Pending bool      `json:"pending"`
	// Until is when a name's signature runs out.
	Until time.Time `json:"valid_until,omitzero"`
}

// Node is what the commands do with a running node.
type Node struct {
	dht    *coord.Coordinator
	logger *slog.Logger
	folder *node.Folder
	// editing makes changes take turns, so that each is counted alone.
	editing sync.Mutex
	// named has a token when a name has been handed over.
	named chan struct{}
}

// NewNode returns the controls of dht.
func NewNode(dht *coord.Coordinator, folder *node.Folder, logger *slog.Logger) *Node {
	return &Node{dht: dht, folder: folder, logger: logger, named: make(chan struct{}, 1)}
}

// Apply changes the kept keys.
func (n *Node) Apply(ctx context.Context, verb Verb, keys iter.Seq2[multihash.Multihash, error]) (Change, error) {
	var notWithdrawn error
	// After one failure the rest goes to the background, which would otherwise take as long again for each batch.
	withdraw := func(ctx context.Context, batch ...multihash.Multihash) error {
		if notWithdrawn == nil {
			notWithdrawn = n.dht.Withdraw(ctx, batch...)
		}
		return n.dht.StopProviding(ctx, batch...) // which fails only if the keys are still kept
	}
	change, err := n.edit(func() (coord.Difference, error) {
		switch verb {
		case Provide:
			return coord.Difference{}, inBatches(ctx, keys, n.dht.StartProviding)
		case Unprovide:
			return coord.Difference{}, inBatches(ctx, keys, withdraw)
		case Drop:
			return coord.Difference{}, inBatches(ctx, keys, n.dht.StopProviding)
		default:
			return n.dht.ReplaceProviding(ctx, keys)
		}
	})
	if notWithdrawn != nil {
		change.NotWithdrawn = notWithdrawn.Error()
	}
	return change, err
}

// edit counts what change does, unless that says so itself.
func (n *Node) edit(change func() (coord.Difference, error)) (Change, error) {
	n.editing.Lock()
	defer n.editing.Unlock()
	before := n.dht.Status().Kept
	difference, err := change()
	status := n.dht.Status()
	growth := status.Kept - before
	return Change{Added: max(difference.Added, growth), Dropped: max(difference.Dropped, -growth), Kept: status.Kept, PendingReason: status.PendingReason}, err
}

func inBatches(ctx context.Context, keys iter.Seq2[multihash.Multihash, error], take func(context.Context, ...multihash.Multihash) error) error {
	var batch []multihash.Multihash
	for key, err := range keys {
		if err == nil && len(batch) == keysAtOnce {
			batch, err = batch[:0], take(ctx, batch...)
		}
		if err != nil {
			return err
		}
		batch = append(batch, key)
	}
	return take(ctx, batch...)
}

// Keys yields all that is kept.
func (n *Node) Keys(ctx context.Context) iter.Seq2[Key, error] {
	return func(yield func(Key, error) bool) {
		for kept, err := range n.dht.KeptKeys(ctx) {
			if !yield(describe(kept), err) {
				return
			}
		}
	}
}

func describe(kept coord.KeptKey) Key {
	key := Key{Last: kept.Last, Holders: kept.Holders, Lacking: kept.Lacking, Pending: kept.Pending}
	if kept.Value == nil {
		key.Key = cid.NewCidV1(cid.Raw, []byte(kept.Key)).String()
	} else if name, err := ipns.NameFromRoutingKey([]byte(kept.Key)); err == nil {
		key.Key, key.Until = name.AsPath().String(), validUntil(kept.Value)
	}
	return key
}

func validUntil(value []byte) (until time.Time) {
	if record, err := ipns.UnmarshalRecord(value); err == nil {
		until, _ = record.Validity() // it was valid when it was kept
	}
	return until
}

// Kept says how the first publication of a name has gone.
type Kept struct {
	Result coord.Result
	// Trouble says why no majority has it yet. The node goes on trying.
	Trouble string
}

// KeepName publishes a record, and keeps it alive until its signature runs out.
func (n *Node) KeepName(ctx context.Context, name ipns.Name, record []byte) (kept Kept, err error) {
	key := string(name.RoutingKey())
	kept.Result, err = n.dht.PutValueAll(ctx, key, record)
	switch {
	case errors.Is(err, coord.ErrInvalid), errors.Is(err, coord.ErrStale):
		return kept, err
	case err != nil:
		kept.Trouble = err.Error()
	}
	n.editing.Lock()
	defer n.editing.Unlock()
	err = n.dht.StartRepublishing(ctx, key, record)
	select {
	case n.named <- struct{}{}:
	default:
	}
	return kept, err
}

// DropName undoes KeepName. A bare name may have been provided as content, which ends too.
func (n *Node) DropName(ctx context.Context, name ipns.Name) (Change, error) {
	return n.edit(func() (coord.Difference, error) {
		return coord.Difference{}, errors.Join(n.dht.StopRepublishing(ctx, string(name.RoutingKey())), n.dht.StopProviding(ctx, name.Cid().Hash()))
	})
}

// DropExpiredNames drops each name when its signature runs out, until ctx ends.
func (n *Node) DropExpiredNames(ctx context.Context) {
	for ctx.Err() == nil {
		next := time.Hour // a timer stands still while the machine sleeps
		for kept, err := range n.dht.KeptKeys(ctx) {
			if err == nil && kept.Value != nil && !n.dropIfExpired(ctx, kept) {
				next = min(next, time.Until(validUntil(kept.Value)))
			}
		}
		select {
		case <-time.After(max(next, time.Second)):
		case <-n.named:
		case <-ctx.Done():
		}
	}
}

func (n *Node) dropIfExpired(ctx context.Context, kept coord.KeptKey) (done bool) {
	key := describe(kept)
	if key.Until.IsZero() || time.Now().Before(key.Until) {
		return key.Until.IsZero()
	}
	n.editing.Lock()
	defer n.editing.Unlock()
	if len(n.named) > 0 {
		return false // it may have a new record since we have read it
	}
	n.logger.Warn("a name's signature has run out, so it is no longer kept: put it again", "name", key.Key)
	return n.dht.StopRepublishing(ctx, kept.Key) == nil
}
