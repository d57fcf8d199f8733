package coord

import (
	"context"
	"sync/atomic"

	"github.com/kadenza-dht/kadenza/internal/journal/trace"
	"github.com/kadenza-dht/kadenza/kadt"
)

// maxIdleSenders bounds the goroutines that wait for another send.
const maxIdleSenders = 64

// maxPairedValue is the largest value that shares an exchange. A larger one would delay the question.
const maxPairedValue = 2 << 10

// openSend is a send that has no outcome yet.
type openSend struct {
	exchange *exchange
	op       kadt.OpID
	peer     *kadt.Peer
	request  *kadt.Message
	dialBack bool
	// follower is that of its call, which may end first.
	follower trace.Follower
}

// exchange is one send, or a pair that the adapter carries out together.
type exchange struct {
	first  kadt.Command
	second *kadt.Command
	ctx    context.Context
	cancel context.CancelFunc
}

// senders hands exchanges to goroutines. A new one would have to grow its stack for each.
type senders struct {
	next chan *exchange
	idle atomic.Int32
}

// send begins a Send, and with it one among the later commands of the step that can share its exchange.
func (a *actor) send(cmd *kadt.Command, later []kadt.Command) {
	if _, begun := a.sends[cmd.ID]; begun {
		return
	}
	x := &exchange{first: *cmd}
	x.ctx, x.cancel = context.WithCancel(a.c.life)
	a.open(cmd, x)
	// A lookup has at most so many questions out, and its writes follow them.
	for i := range later[:min(len(later), 2*a.c.config.LookupInFlight)] {
		if _, begun := a.sends[later[i].ID]; later[i].Peer == cmd.Peer && !begun && paired(cmd, &later[i]) {
			x.second = new(later[i])
			a.open(x.second, x)
			break
		}
	}
	select {
	case a.senders.next <- x:
	default:
		a.c.running.Go(func() { a.senders.work(a.c, x) })
	}
}

// paired reports whether two commands are a write and the question of its lookup to the same server.
func paired(question, write *kadt.Command) bool {
	q, w := question.Request, write.Request
	if question.Kind != kadt.Send || write.Kind != kadt.Send || q == nil || w == nil || write.Batch != nil {
		return false
	}
	small := w.Type == kadt.AddProvider || (w.Type == kadt.PutValue && len(w.Record.Value) <= maxPairedValue)
	return small && q.Type == kadt.FindNode && question.Peer == write.Peer && question.Op == write.Op && q.Key == w.Key
}

func (a *actor) open(cmd *kadt.Command, x *exchange) {
	send := openSend{exchange: x, op: cmd.Op, peer: cmd.Peer, request: cmd.Request, dialBack: cmd.DialBack}
	if op := a.calls[cmd.Op]; op != nil {
		send.follower = op.follower
		a.tell(op.follower, nil, cmd)
		op.trace(cmd.Peer, cmd.Request, nil)
	}
	a.sends[cmd.ID] = send
}

// abort ends a send's exchange. Those of a pair are one call's and have one time limit, so the core gives up both.
func (a *actor) abort(id kadt.RequestID) { a.sends[id].exchange.cancel() }

// closeSend takes an outcome, before the core does.
func (a *actor) closeSend(ev *kadt.Event) {
	send := a.sends[ev.ID]
	delete(a.sends, ev.ID)
	if !send.dialBack {
		a.c.metrics.outcome(send.request, ev)
	}
	a.tell(send.follower, ev, nil)
	a.calls[send.op].trace(send.peer, send.request, ev)
}

func (s *senders) work(c *Coordinator, x *exchange) {
	for done := c.deliver; x != nil; x = s.wait(c.life) {
		c.carryOut(x, done)
		x.cancel()
	}
}

// wait returns nil if enough others are waiting, or the node is closing.
func (s *senders) wait(life context.Context) *exchange {
	waiting := s.idle.Add(1)
	defer s.idle.Add(-1)
	if waiting > maxIdleSenders {
		return nil
	}
	select {
	case x := <-s.next:
		return x
	case <-life.Done():
		return nil
	}
}

func (c *Coordinator) carryOut(x *exchange, done func(kadt.Event)) {
	cmd := &x.first
	switch barred := c.vet != nil && (cmd.Request != nil || cmd.DialBack) && !c.vet(x.ctx, cmd.Peer.Info()); {
	case barred:
		cause := kadt.Barred
		if x.ctx.Err() != nil {
			cause = kadt.Aborted
		}
		done(kadt.Event{Kind: kadt.Failed, ID: cmd.ID, Cause: cause})
		if x.second != nil {
			done(kadt.Event{Kind: kadt.Failed, ID: x.second.ID, Cause: cause})
		}
	case x.second != nil:
		c.adapter.SendPair(x.ctx, *cmd, *x.second, done)
	default:
		done(c.adapter.Send(x.ctx, *cmd))
	}
}
