package coord

import (
	"context"
	"errors"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/coord/serve"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

var errOverloaded = errors.New("too many requests at once")

// answer serves one request on its stream's goroutine.
func (c *Coordinator) answer(from *kadt.Peer, request, reply *kadt.Message) error {
	// FIND_NODE and PING never wait for anything, so they need no limit.
	if request.Type != kadt.FindNode && request.Type != kadt.Ping {
		ticket := ticket{from.ID(), request.Type == kadt.PutValue || request.Type == kadt.AddProvider}
		if !c.gate.enter(ticket, &c.config) {
			c.refuse("requests")
			return errOverloaded
		}
		defer c.gate.leave(ticket)
	}
	err := c.server.Answer(c.life, c.wallTime(), c.table.Load(), from, request, reply)
	switch {
	case err == nil:
		c.metrics.served[request.Type].Inc()
	case errors.Is(err, serve.ErrMalformed):
		c.refuse("malformed")
	case errors.Is(err, record.ErrInvalid):
		c.refuse("invalid")
	case errors.Is(err, record.ErrStale):
		c.refuse("stale")
	case errors.Is(err, record.ErrQuota):
		c.refuse("quota")
	case c.life.Err() == nil:
		c.refuse("datastore")
		c.storeFailed(err)
	}
	return err
}

// hold serves a read that has a Watch.
func (c *Coordinator) hold(ctx context.Context, from *kadt.Peer, request, reply *kadt.Message) error {
	changed := make(chan struct{}, 1)
	hold := c.raw.Hold(c.wallTime(), from.ID(), request, func() {
		select {
		case changed <- struct{}{}:
		default:
		}
	})
	defer hold.Release()
	// Only the first look passes the gate. MaxWatches bounds the others, which one write may wake all at once.
	look := func() error { return c.server.Answer(c.life, c.wallTime(), c.table.Load(), from, request, reply) }
	var err error
	if from.ID() == c.host.ID() {
		err = look()
	} else {
		err = c.answer(from, request, reply)
	}
	if !hold.Admitted() {
		c.refuse("watches")
	}
	for ; err == nil; err = look() {
		until, waits := hold.Settle(c.wallTime(), reply)
		if !waits || ctx.Err() != nil {
			return nil
		}
		timer := c.clock.Timer(until.Sub(c.wallTime()))
		select {
		case <-changed:
		case <-timer.C:
		case <-ctx.Done():
		}
		timer.Stop()
	}
	return err
}

// askSelf carries out a [kadt.AskSelf] command. It returns nil if the store fails.
func (c *Coordinator) askSelf(ctx context.Context, request *kadt.Message) *kadt.Message {
	reply := &kadt.Message{}
	if c.hold(ctx, kadt.NewPeer(c.host.ID()), request, reply) != nil {
		return nil
	}
	return reply
}

// gate counts the inbound requests that are using the datastore. Reads and
// writes count apart, so that slow writes do not shut out reads.
type gate struct {
	mu sync.Mutex
	// inside has the totals too, under the empty peer ID.
	inside map[ticket]int
}

type ticket struct {
	peer  peer.ID
	write bool
}

func (g *gate) enter(t ticket, cfg *kadt.Config) bool {
	all := ticket{write: t.write}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.inside[all] >= cfg.MaxRequests || g.inside[t] >= cfg.MaxRequestsPerPeer {
		return false
	}
	if g.inside == nil {
		g.inside = map[ticket]int{}
	}
	g.inside[all]++
	g.inside[t]++
	return true
}

func (g *gate) leave(t ticket) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.inside[ticket{write: t.write}]--
	g.inside[t]--
	if g.inside[t] == 0 {
		delete(g.inside, t)
	}
}
