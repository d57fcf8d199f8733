package coord

import (
	"context"
	"sync"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// ProviderChange is a provider that has come or moved, with its present addresses, or one that is Gone.
type ProviderChange struct {
	Provider peer.AddrInfo
	Gone     bool
}

// WatchValue yields the present value under key, once there is one, and then each that is better or later. It never goes
// back to an earlier one. A reader who falls behind gets the latest, and holds up nothing.
//
// A watch outlasts outages and [Coordinator.Pause], though none can begin in a pause. It counts as one of
// Config.MaxOperations. The channel is closed when ctx ends or the node is.
func (c *Coordinator) WatchValue(ctx context.Context, key string) (<-chan []byte, error) {
	return watchValue(ctx, []*Coordinator{c}, key)
}

// WatchProviders yields the present providers of content, and then each that comes, moves, withdraws or expires. A
// reader who falls behind gets only the latest of each provider, and holds up nothing. See [Coordinator.WatchValue].
func (c *Coordinator) WatchProviders(ctx context.Context, content cid.Cid) (<-chan ProviderChange, error) {
	return watchProviders(ctx, []*Coordinator{c}, content)
}

// WatchValue is [Coordinator.WatchValue] for the best value of all swarms that know the namespace.
func (m *Multi) WatchValue(ctx context.Context, key string) (<-chan []byte, error) {
	return watchValue(ctx, m.knowing(key).nodes, key)
}

// WatchProviders is [Coordinator.WatchProviders] for all swarms. A provider has its addresses in all, and is gone
// when it has left the last.
func (m *Multi) WatchProviders(ctx context.Context, content cid.Cid) (<-chan ProviderChange, error) {
	return watchProviders(ctx, m.nodes, content)
}

func watchValue(ctx context.Context, nodes []*Coordinator, key string) (<-chan []byte, error) {
	if _, err := nodes[0].readOptions(key, nil); err != nil {
		return nil, err
	}
	return startWatch(ctx, nodes, kadt.Task{Kind: kadt.TaskWatchValue, Target: kadt.NewTarget(key)}, &valueBacklog{})
}

func watchProviders(ctx context.Context, nodes []*Coordinator, content cid.Cid) (<-chan ProviderChange, error) {
	task := kadt.Task{Kind: kadt.TaskWatchProviders}
	for _, c := range nodes {
		var err error
		task.Target, err = c.contentTarget(content)
		if err != nil {
			return nil, err
		}
	}
	return startWatch(ctx, nodes, task, &providerBacklog{nodes: nodes, byID: map[peer.ID]*watched{}})
}

// nodeNote is a note from one of the nodes of a watch.
type nodeNote struct {
	note
	node *Coordinator
}

// startWatch has a goroutine for each node, which only passes notes on, and one that keeps the reader's backlog.
func startWatch[T change](ctx context.Context, nodes []*Coordinator, task kadt.Task, b backlog[T]) (<-chan T, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	notes, out := make(chan nodeNote), make(chan T)
	var watching sync.WaitGroup
	var err error
	for i := 0; i < len(nodes) && err == nil; i++ {
		err = nodes[i].beginWatch(ctx, task, notes, &watching)
	}
	go func() {
		watching.Wait()
		close(notes)
	}()
	go func() {
		defer close(out)
		defer cancel()
		feed(ctx, b, notes, out)
	}()
	if err != nil {
		cancel()
		return nil, err
	}
	return out, nil
}

// feed takes every note at once, so that the backlog has the latest whenever the reader comes.
func feed[T change](ctx context.Context, b backlog[T], notes <-chan nodeNote, out chan<- T) {
	for {
		next, waiting := b.peek()
		to := out
		if !waiting || ctx.Err() != nil {
			to = nil
		}
		select {
		case to <- next:
			b.pop()
		case n, open := <-notes:
			if !open {
				return
			}
			b.add(n)
		}
	}
}

// beginWatch returns once the core has taken the task, or says why it has not.
func (c *Coordinator) beginWatch(ctx context.Context, task kadt.Task, notes chan<- nodeNote, watching *sync.WaitGroup) error {
	if err := c.enter(); err != nil {
		return err
	}
	life, cancel := c.within(ctx)
	begun := make(chan error, 2)
	op := &call{task: task, life: life, found: func(n note) {
		select {
		case notes <- nodeNote{n, c}:
		case <-life.Done():
		}
	}}
	op.begun = func() { begun <- nil }
	watching.Go(func() {
		defer c.running.Done()
		defer cancel()
		_, err := c.run(ctx, op)
		begun <- err
	})
	return <-begun
}
