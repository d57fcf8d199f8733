package netadapter

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/kadenza-dht/kadenza/kadt"
)

// SendPair is [Adapter.Send] for two commands to one server: a FIND_NODE, and a PUT_VALUE or an ADD_PROVIDER
// without a Batch. It passes on the outcome of each as that comes.
//
// Both messages go out together. If the server ends the stream, that does not say which of them it has
// refused, or whether it reads only one. What has no outcome by then is sent by itself.
func (a *Adapter) SendPair(ctx context.Context, question, write kadt.Command, done func(kadt.Event)) {
	id := question.Peer.ID()
	a.remotes.begin(id)
	defer a.remotes.end(id, false)
	var answered atomic.Bool
	passOn := func(ev kadt.Event) {
		if ev.ID != question.ID || !answered.Swap(true) {
			done(ev)
		}
	}
	left := []*kadt.Command{&question, &write}
	conn, err := a.connect(ctx, &question, func(conn network.Conn) error {
		if a.remotes.of(id).habit == readsOne || len(left) < 2 {
			return errApart
		}
		if write.Request.Type == kadt.AddProvider {
			defer a.askIfHeldUp(ctx, &question, passOn)()
		}
		return a.converse(ctx, conn, func(s *stream) error {
			if len(left) < 2 {
				return errApart
			}
			return a.exchangePair(s, &question, &write, func(reply *kadt.Message) {
				passOn(a.outcome(ctx, left[0], conn, reply, nil))
				left = left[1:]
			})
		})
	})
	apart := errors.Is(err, errApart) || errors.Is(err, errRejected) || errors.Is(err, errMalformed) || (conn != nil && endedByPeer(conn, err))
	var sending sync.WaitGroup
	for _, cmd := range left {
		if apart {
			sending.Go(func() { passOn(a.Send(ctx, *cmd)) })
		} else {
			passOn(a.outcome(ctx, cmd, conn, nil, err))
		}
	}
	sending.Wait()
}

// askIfHeldUp sends a question by itself if the record before it takes long. A server with a slow disk would
// otherwise pass for dead. The function that it returns calls that off.
func (a *Adapter) askIfHeldUp(ctx context.Context, question *kadt.Command, replied func(kadt.Event)) (stop func()) {
	var asking sync.WaitGroup
	asking.Add(1)
	ctx, cancel := context.WithCancel(ctx)
	timer := time.AfterFunc(a.cfg.RequestTimeout/10, func() {
		defer asking.Done()
		if ev := a.Send(ctx, *question); ev.Kind == kadt.Replied {
			replied(ev)
		}
	})
	return func() {
		cancel()
		if !timer.Stop() {
			asking.Wait()
		}
	}
}

var errApart = errors.New("the two cannot share an exchange")

// exchangePair passes on the reply to the question, and then that to the write.
func (a *Adapter) exchangePair(s *stream, question, write *kadt.Command, replied func(*kadt.Message)) error {
	if write.Request.Type == kadt.PutValue {
		// A value waits for the server's disk, so the question goes first.
		if err := negotiated(s.lazy, a.buffers.write(s.lazy, question.Request, write.Request)); err != nil {
			return err
		}
		for _, reply := range [...]*kadt.Message{a.newReply(), {}} {
			if err := a.read(s, reply); err != nil {
				return err
			}
			replied(reply)
		}
		return nil
	}
	// A provider record has no reply. That to the question can only come once the server has taken it.
	record := recordFor(write.Request, a.localityNow(&s.nearness, s.Conn()))
	if lacksAddress(record) {
		return errApart
	}
	if err := negotiated(s.lazy, a.buffers.write(s.lazy, record, question.Request)); err != nil {
		return err
	}
	reply := a.newReply()
	if err := a.readPastEchoes(s, 1, reply); err != nil {
		return err
	}
	if reply.Type != kadt.FindNode {
		return errMalformed
	}
	replied(reply)
	replied(nil)
	return nil
}
