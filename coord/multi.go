package coord

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	p2prouting "github.com/libp2p/go-libp2p/core/routing"
)

// Multi is one host's nodes in several swarms, such as Amino and LAN, behind one
// routing.Routing. It writes to all and reads from all in parallel. Each node
// keeps to its own swarm's addresses, so no private one reaches a public swarm.
//
// A call succeeds if it does in any swarm, but see [Dual]. Once one has, it does not wait for
// swarms that the host has not joined, since a LAN is often empty; a write still
// goes to those that join in time. Nothing is "not found" while a swarm that should
// have answered has not.
//
// A Multi has every method of a [Coordinator]. Those that describe one swarm, such as Status,
// describe the leading one: the first that is joined, in the order given to [Combine].
type Multi struct {
	nodes []*Coordinator
	// public is nil, or the node that decides a write while it is joined.
	public *Coordinator
}

var (
	_ p2prouting.Routing       = (*Multi)(nil)
	_ p2prouting.PubKeyFetcher = (*Multi)(nil)
)

// Combine joins nodes of one host. Closing the result closes them.
func Combine(nodes ...*Coordinator) (*Multi, error) {
	if err := combinable(nodes); err != nil {
		return nil, fmt.Errorf("coord.Combine: %w", err)
	}
	return &Multi{nodes: slices.Clone(nodes)}, nil
}

// Dual is [Combine] for a public swarm and a local one. While the public node is joined, a write
// succeeds only if it does there, so a neighbour's confirmation cannot hide that the world has
// refused it. Otherwise the local swarm is enough. The write goes to both in either case.
func Dual(public, local *Coordinator) (*Multi, error) {
	nodes := []*Coordinator{public, local}
	if err := combinable(nodes); err != nil {
		return nil, fmt.Errorf("coord.Dual: %w", err)
	}
	return &Multi{nodes: nodes, public: public}, nil
}

func combinable(nodes []*Coordinator) error {
	if len(nodes) == 0 || slices.Contains(nodes, nil) {
		return errors.New("want one or more nodes, and none of them nil")
	}
	for i, node := range nodes {
		if node.host.ID() != nodes[0].host.ID() {
			return fmt.Errorf("node %d is on another host than the first: want one host", i+1)
		}
		if slices.ContainsFunc(nodes[:i], func(other *Coordinator) bool { return other.swarm.Protocol == node.swarm.Protocol }) {
			return fmt.Errorf("two nodes are in %s: want one for each swarm", node.swarm.Protocol)
		}
	}
	return nil
}

// Nodes returns the nodes, in the order given to [Combine].
func (m *Multi) Nodes() []*Coordinator { return slices.Clone(m.nodes) }

// ranked returns the nodes that are joined, then those that are open, then the others.
func (m *Multi) ranked() []*Coordinator {
	var ranks [3][]*Coordinator
	for _, c := range m.nodes {
		rank := bit(!c.Ready()) + bit(c.life.Err() != nil)
		ranks[rank] = append(ranks[rank], c)
	}
	return slices.Concat(ranks[:]...)
}

func (m *Multi) lead() *Coordinator { return m.ranked()[0] }

// Close closes every node.
func (m *Multi) Close() error { return onAll(m.nodes, (*Coordinator).Close) }

// Bootstrap is [Coordinator.Bootstrap] in every swarm.
func (m *Multi) Bootstrap(ctx context.Context) error {
	return onAll(m.nodes, func(c *Coordinator) error { return c.Bootstrap(ctx) })
}

// Sync is [Coordinator.Sync] for every node.
func (m *Multi) Sync(ctx context.Context) error {
	return onAll(m.nodes, func(c *Coordinator) error { return c.Sync(ctx) })
}

// Refresh is [Coordinator.Refresh] in every swarm that has peers, and in one at least.
func (m *Multi) Refresh(ctx context.Context) error {
	return gather(ctx, m, func(ctx context.Context, c *Coordinator, _ func(struct{})) error { return c.Refresh(ctx) }, nil)
}

// WaitJoined waits until any node has joined.
func (m *Multi) WaitJoined(ctx context.Context) error {
	_, err := first(ctx, m, func(ctx context.Context, c *Coordinator) (struct{}, error) { return struct{}{}, c.WaitJoined(ctx) })
	if err != nil && err == ctx.Err() { //nolint:errorlint // bare, so it lacks the reasons
		for _, c := range m.nodes {
			err = fmt.Errorf("%w; %s: %s", err, c.swarm.Protocol, c.Status().Reason)
		}
	}
	return err
}

// Ready reports whether any node has joined.
func (m *Multi) Ready() bool { return m.lead().Ready() }

// Watch is [Coordinator.Watch] for all nodes, on one channel.
func (m *Multi) Watch(ctx context.Context) <-chan State { return watch(ctx, m.nodes) }

// Status describes the leading node.
func (m *Multi) Status() Status { return m.lead().Status() }

// Peers returns the servers of all tables, each once.
func (m *Multi) Peers() []peer.AddrInfo {
	return union(m, (*Coordinator).Peers, func(p *peer.AddrInfo) *peer.AddrInfo { return p })
}

// KnownServers returns the servers of all caches, each once.
func (m *Multi) KnownServers() []Server {
	return union(m, (*Coordinator).KnownServers, func(s *Server) *peer.AddrInfo { return &s.Peer })
}

// KnownClosest is [Coordinator.KnownClosest] in the leading swarm.
func (m *Multi) KnownClosest(key string) []Server { return m.lead().KnownClosest(key) }

// union joins the nodes' lists. A peer that is in several has the addresses of all.
func union[T peer.AddrInfo | Server](m *Multi, list func(*Coordinator) []T, infoOf func(*T) *peer.AddrInfo) (all []T) {
	places := map[peer.ID]int{}
	for _, c := range m.nodes {
		for _, entry := range list(c) {
			info := infoOf(&entry)
			if i, listed := places[info.ID]; listed {
				*infoOf(&all[i]) = withAddrs(*info, infoOf(&all[i]).Addrs)
			} else {
				places[info.ID], all = len(all), append(all, entry)
			}
		}
	}
	return all
}
