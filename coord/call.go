package coord

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	p2prouting "github.com/libp2p/go-libp2p/core/routing"

	"github.com/kadenza-dht/kadenza/internal/journal/trace"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Result says where an operation went.
type Result struct {
	// Peers are the closest servers for a lookup, and for a write those that
	// have confirmed it, closest first.
	Peers []peer.AddrInfo
	// Surrounded says that more servers crowd the key than the size of the swarm
	// explains, so that the whole region around it was used.
	Surrounded bool
	// Hops is the length of the chain of referrals to the closest server.
	Hops int
	// Err is the operation's error, for [OnResult]. It tells why a channel was closed empty.
	Err error `json:"-"`
}

type resultKey struct{}

// OnResult returns a context that makes each operation under it pass its
// [Result] to report, before the call returns or its channel is closed.
func OnResult(ctx context.Context, report func(Result)) context.Context {
	return context.WithValue(ctx, resultKey{}, report)
}

func publicResult(r *kadt.Result) Result {
	result := Result{Surrounded: r.Surrounded, Hops: r.Hops}
	for _, p := range r.Peers {
		result.Peers = append(result.Peers, p.Info())
	}
	return result
}

// call is one operation, between the caller's goroutine and the actor.
type call struct {
	task kadt.Task
	// whole waits for the end of the operation, past its early return.
	whole bool
	// expired takes records that are past their time.
	expired bool
	// found runs on the caller's goroutine, for each provider or better value.
	found func(note)
	// owed says that the store has changed, so that the core must hear of the call even if ctx has ended.
	owed bool
	// life is that of a watch, whose reads of our own store end with it.
	life context.Context
	// begun, if set, runs on the actor once the core has taken the task. It must not block.
	begun func()

	traced bool
	notes  *mailbox[note]
	// follower is nil unless the command's page is to show the call.
	follower trace.Follower
	// early is the early return that a whole call has passed over.
	early *kadt.Result
}

// writeMode says how far a write goes.
type writeMode struct {
	// offline only stores our own copy.
	offline bool
	// whole waits for the slow peers too, and not only for a majority.
	whole bool
	// lifetime is the record's, or zero for the default.
	lifetime time.Duration
}

// note is a Found, Return, Settled or Done for the caller. One of the kind Send is a step of the
// walk, for a caller who has asked for query events.
type note struct {
	kind   kadt.CommandKind
	peer   *kadt.Peer
	record *kadt.Record
	result *kadt.Result
	// gone says that a watch has seen peer go.
	gone bool

	// A step is a request to peer, and its outcome if there is one yet.
	request *kadt.Message
	outcome *kadt.Event
}

// prepareWrite is prepare for a write, which a paused node must refuse before it keeps a copy.
func (c *Coordinator) prepareWrite(ctx context.Context, op *call, mode writeMode) error {
	if !mode.offline && c.standing.Load().Paused {
		return ErrPaused
	}
	return c.prepare(ctx, op)
}

// prepare brings the node's own store into a call's task.
func (c *Coordinator) prepare(ctx context.Context, op *call) error {
	return c.closedOr(c.raw.Prepare(ctx, c.wallTime(), &op.task, op.expired))
}

// run hands a call to the actor and waits for it. It returns a result even with an error.
func (c *Coordinator) run(ctx context.Context, op *call) (*kadt.Result, error) {
	span := c.startSpan(ctx, op.task.Kind.String())
	result, err := c.await(ctx, op)
	span.describe(&op.task, result)
	span.end(err)
	return result, err
}

func (c *Coordinator) await(ctx context.Context, op *call) (*kadt.Result, error) {
	if err := ctx.Err(); err != nil && !op.owed {
		return &kadt.Result{}, err
	}
	// A node that is alone fails at once, so it must know of a peer that the caller has just dialled.
	if !c.standing.Load().Joined {
		c.adapter.CatchUp()
	}
	both, cancel := c.within(ctx)
	defer cancel()

	id, began := kadt.OpID(c.lastOp.Add(1)), c.clock.Now()
	op.notes, op.traced = newMailbox[note](), p2prouting.SubscribesToQueryEvents(ctx)
	if op.life == nil { // the trace of a watch would grow without end
		op.follower = trace.Begin(ctx)
	}
	c.post(input{event: kadt.Event{Kind: kadt.Start, Op: id, Task: &op.task}, call: op})

	for givenUp := ctx.Done(); ; {
		select {
		case <-c.life.Done():
			return &kadt.Result{}, ErrClosed
		case <-givenUp:
			// The core answers at once, with what it has so far.
			givenUp, op.whole = nil, false
			c.post(input{event: kadt.Event{Kind: kadt.Cancel, Op: id}})
			if op.early != nil {
				return c.conclude(ctx, op, op.early, began), ctx.Err()
			}
		case <-op.notes.ready:
			result := op.read(both)
			if result != nil {
				return c.conclude(ctx, op, result, began), publicError(ctx, result.Err)
			}
		}
	}
}

// read goes through the notes, and returns the result once there is one.
func (op *call) read(ctx context.Context) *kadt.Result {
	for _, n := range op.notes.take() {
		switch {
		case n.kind == kadt.Send:
			p2prouting.PublishQueryEvent(ctx, n.queryEvent())
		case n.kind == kadt.Found && op.found != nil:
			op.found(n)
		case n.kind == kadt.Return && op.whole:
			op.early = n.result
		case n.kind == kadt.Return || n.kind == kadt.Settled || n.kind == kadt.Done:
			return n.result
		}
	}
	return nil
}

// conclude acts on the result that the caller is about to get.
func (c *Coordinator) conclude(ctx context.Context, op *call, result *kadt.Result, began time.Time) *kadt.Result {
	c.raw.Conclude(c.life, c.wallTime(), &op.task, result)
	c.metrics.operation(op.task.Kind, result, c.clock.Since(began))
	if report, ok := ctx.Value(resultKey{}).(func(Result)); ok && report != nil {
		public := publicResult(result)
		public.Err = publicError(ctx, result.Err)
		report(public)
	}
	return result
}

// publicError returns the bare errors that go-libp2p and boxo compare with ==,
// unless there is more to say.
func publicError(ctx context.Context, err error) error {
	for _, pair := range [...][2]error{{kadt.ErrNotFound, p2prouting.ErrNotFound}, {kadt.ErrCanceled, ctx.Err()}} {
		if ours, theirs := pair[0], pair[1]; err == ours { //nolint:errorlint // bare, not wrapped
			return theirs
		} else if errors.Is(err, ours) && strings.HasPrefix(err.Error(), ours.Error()) {
			return fmt.Errorf("%w%s", theirs, err.Error()[len(ours.Error()):])
		}
	}
	return err
}

// trace notes a step of the walk, if the call is there and wants it. What a call finds is no
// event: callers such as Kubo publish that themselves.
func (op *call) trace(p *kadt.Peer, request *kadt.Message, outcome *kadt.Event) {
	connected := request == nil && outcome != nil && outcome.Kind == kadt.Replied
	if op == nil || !op.traced || connected {
		return
	}
	n := note{kind: kadt.Send, peer: p, request: request}
	if outcome != nil {
		n.outcome = new(*outcome)
	}
	op.notes.put(n)
}

func (n note) queryEvent() *p2prouting.QueryEvent {
	ev := &p2prouting.QueryEvent{ID: n.peer.ID()}
	switch {
	case n.outcome != nil && n.outcome.Kind == kadt.Failed:
		ev.Type, ev.Extra = p2prouting.QueryError, n.outcome.Failure()
	case n.request == nil:
		ev.Type = p2prouting.DialingPeer
	case n.outcome == nil:
		ev.Type, ev.Extra = p2prouting.SendingQuery, n.request.Type.String()
	case n.request.Type == kadt.PutValue || n.request.Type == kadt.AddProvider:
		ev.Type, ev.Extra = p2prouting.Value, n.request.Type.String()
	default:
		ev.Type = p2prouting.PeerResponse
		for _, p := range n.outcome.Reply.Closer {
			ev.Responses = append(ev.Responses, new(p.Info()))
		}
	}
	return ev
}

// within returns a context that ends with ctx or with the node.
func (c *Coordinator) within(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(c.life, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

// stream runs a search on a goroutine of its own, and returns the channel that
// its findings go to. The channel has room for the usual number, so a caller who
// stops reading early leaves no goroutine waiting. A failure becomes a query event.
func stream[T peer.AddrInfo | []byte](ctx context.Context, c *Coordinator, search func(emit func(T)) error) <-chan T {
	const room = 64
	out := make(chan T, room)
	if c.enter() != nil {
		close(out)
		return out
	}
	go func() {
		defer c.running.Done()
		defer close(out)
		ctx, cancel := c.within(ctx)
		defer cancel()
		err := search(func(finding T) {
			select {
			case out <- finding: // even if ctx has just ended
			default:
				select {
				case out <- finding:
				case <-ctx.Done():
				}
			}
		})
		if err != nil && !errors.Is(err, p2prouting.ErrNotFound) && ctx.Err() == nil {
			c.logger.Debug("a search failed", "error", err)
			p2prouting.PublishQueryEvent(ctx, &p2prouting.QueryEvent{Type: p2prouting.QueryError, ID: c.host.ID(), Extra: err.Error()})
		}
	}()
	return out
}
