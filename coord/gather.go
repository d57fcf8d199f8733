package coord

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	p2prouting "github.com/libp2p/go-libp2p/core/routing"

	"github.com/kadenza-dht/kadenza/kadt"
)

// finding is what one node came up with, or its end.
type finding[T any] struct {
	value T
	node  int
	end   bool
	err   error
}

// gather runs ask on all nodes at once, and passes their findings to take until
// it has enough. It returns nil if any node succeeded.
func gather[T any](caller context.Context, m *Multi, ask func(context.Context, *Coordinator, func(T)) error, take func(*Coordinator, T) (enough bool)) error {
	ctx, cancel := context.WithCancel(caller)
	findings := make(chan finding[T])
	var running sync.WaitGroup
	for i, node := range m.nodes {
		running.Go(func() {
			err := ask(ctx, node, func(value T) { findings <- finding[T]{value: value, node: i} })
			findings <- finding[T]{node: i, end: true, err: err}
		})
	}
	defer running.Wait()
	defer cancel()

	errs := make([]error, len(m.nodes))
	waiting := slices.Clone(m.nodes) // nil for those that have ended
	var succeeded, answered, enough bool
	for left := len(m.nodes); left > 0; {
		f := <-findings
		if f.end {
			left--
			if errors.Is(f.err, context.Canceled) && caller.Err() == nil { // we have given up on it
				f.err = fmt.Errorf("%w: %s", ErrNoPeers, m.nodes[f.node].whyEmpty())
			}
			errs[f.node], waiting[f.node] = f.err, nil
			succeeded = succeeded || f.err == nil
			answered = answered || (f.err == nil && m.nodes[f.node].hasPeers())
		} else if !enough {
			enough = take(m.nodes[f.node], f.value)
		}
		if enough || othersHopeless(answered, succeeded || slices.ContainsFunc(errs, isNotFound), waiting) {
			cancel()
		}
	}
	if succeeded || enough {
		return nil
	}
	return m.blame(caller, errs)
}

// othersHopeless reports whether the nodes that are still waiting can be given up. Once a swarm has
// answered, that goes for all without peers. After a miss, or a node's own copy, it goes only for
// those that expect none.
func othersHopeless(answered, ended bool, waiting []*Coordinator) bool {
	if answered {
		return !slices.ContainsFunc(waiting, (*Coordinator).hasPeers)
	}
	return ended && !slices.ContainsFunc(waiting, (*Coordinator).mayFindPeers)
}

func isNotFound(err error) bool { return errors.Is(err, p2prouting.ErrNotFound) }

// hasPeers is false for a nil node.
func (c *Coordinator) hasPeers() bool {
	return c != nil && slices.ContainsFunc(c.table.Load().Buckets(), func(b []*kadt.Peer) bool { return len(b) > 0 })
}

// expectsPeers is false for a nil node, and for one with nobody to join.
func (c *Coordinator) expectsPeers() bool {
	return c != nil && c.life.Err() == nil && (len(c.bootstrap) > 0 || c.supply != nil || c.standing.Load().Seated)
}

// mayFindPeers is false besides for a node that has tried, and found nobody.
func (c *Coordinator) mayFindPeers() bool { return c.expectsPeers() && !c.standing.Load().Alone }

func (c *Coordinator) whyEmpty() string {
	if !c.standing.Load().Alone {
		return "it has not joined yet"
	}
	return c.Status().Reason
}

// blame makes one error of each node's. It keeps bare those that callers compare
// with ==.
func (m *Multi) blame(ctx context.Context, errs []error) error {
	var failures []error
	missing, closed := slices.IndexFunc(errs, isNotFound), true
	for i, err := range errs {
		closed = closed && errors.Is(err, ErrClosed)
		excused := errors.Is(err, p2prouting.ErrNotFound) || errors.Is(err, ErrInvalid) || !m.nodes[i].expectsPeers()
		if missing < 0 || !excused {
			failures = append(failures, fmt.Errorf("%s: %w", m.nodes[i].swarm.Protocol, err))
		}
	}
	switch {
	case closed:
		return ErrClosed
	case ctx.Err() != nil:
		return ctx.Err()
	case failures == nil:
		return errs[missing]
	default:
		return errors.Join(failures...)
	}
}

// write runs do on all nodes, and returns when one has succeeded and the others
// have too, or have no peers yet. Those go on by themselves. The public node of a
// [Dual] has the last word if it is joined at the start of its write or at the end.
func (m *Multi) write(ctx context.Context, do func(context.Context, *Coordinator) (Result, error)) (Result, error) {
	if err := ctx.Err(); err != nil {
		return Result{}, err
	}
	publicJoined := func() bool { return m.public != nil && m.public.Ready() }
	decides := publicJoined()
	outcomes := make(chan finding[Result], len(m.nodes))
	detached, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, cancel)()
	for i, node := range m.nodes {
		if err := node.enter(); err != nil {
			outcomes <- finding[Result]{node: i, err: err}
			continue
		}
		go func() {
			defer node.running.Done()
			result, err := do(detached, node)
			outcomes <- finding[Result]{node: i, value: result, err: err}
		}()
	}
	errs, results := make([]error, len(m.nodes)), make([]Result, len(m.nodes))
	waiting, succeeded := slices.Clone(m.nodes), false
	for range m.nodes {
		f := <-outcomes
		errs[f.node], results[f.node], waiting[f.node], succeeded = f.err, f.value, nil, succeeded || f.err == nil
		if m.nodes[f.node] == m.public && f.err != nil && (decides || publicJoined()) {
			return sum(results), m.public.named(ctx, f.err)
		}
		undecided := decides && slices.Contains(waiting, m.public)
		if succeeded && !undecided && !slices.ContainsFunc(waiting, (*Coordinator).hasPeers) {
			return sum(results), nil
		}
	}
	return sum(results), m.blame(ctx, errs)
}

// named puts the swarm before an error, but for those that callers compare with ==.
func (c *Coordinator) named(ctx context.Context, err error) error {
	switch {
	case errors.Is(err, ErrClosed):
		return ErrClosed
	case ctx.Err() != nil:
		return ctx.Err()
	default:
		return fmt.Errorf("%s: %w", c.swarm.Protocol, err)
	}
}

// sum has the peers of each swarm in turn, each peer once.
func sum(results []Result) (all Result) {
	for _, result := range results {
		all.Surrounded, all.Hops = all.Surrounded || result.Surrounded, max(all.Hops, result.Hops)
		for _, p := range result.Peers {
			if i := slices.IndexFunc(all.Peers, func(other peer.AddrInfo) bool { return other.ID == p.ID }); i >= 0 {
				all.Peers[i] = withAddrs(all.Peers[i], p.Addrs)
			} else {
				all.Peers = append(all.Peers, p)
			}
		}
	}
	return all
}

// onAll runs a call that must succeed on every node.
func onAll(nodes []*Coordinator, do func(*Coordinator) error) error {
	if len(nodes) == 1 {
		return do(nodes[0])
	}
	errs := make([]error, len(nodes))
	var running sync.WaitGroup
	for i, node := range nodes {
		running.Go(func() { errs[i] = do(node) })
	}
	running.Wait()
	return errors.Join(errs...)
}

// first returns the first success.
func first[T any](ctx context.Context, m *Multi, do func(context.Context, *Coordinator) (T, error)) (result T, err error) {
	err = gather(ctx, m, func(ctx context.Context, c *Coordinator, yield func(T)) error {
		value, err := do(ctx, c)
		if err == nil {
			yield(value)
		}
		return err
	}, func(_ *Coordinator, value T) bool {
		result = value
		return true
	})
	return result, err
}
