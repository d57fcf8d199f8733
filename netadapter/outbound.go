package netadapter

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Send carries out a [kadt.Send] command and returns its outcome. It has no
// deadline of its own: ending ctx aborts it.
func (a *Adapter) Send(ctx context.Context, cmd kadt.Command) kadt.Event {
	if cmd.DialBack {
		return a.dialBack(ctx, &cmd)
	}
	ev := kadt.Event{Kind: kadt.Replied, ID: cmd.ID}
	a.dialed.begin(cmd.Peer.ID())
	defer a.dialed.end(cmd.Peer.ID(), cmd.Request == nil)
	reused := a.connected(cmd.Peer.ID())
	conn, err := a.attempt(ctx, &cmd, &ev)
	if err != nil && reused && conn != nil && ctx.Err() == nil && connectionLost(conn, err) {
		// The peer closed an idle connection just as we used it.
		_ = conn.Close()
		conn, err = a.attempt(ctx, &cmd, &ev)
	}
	if lone := cmd.Request != nil && cmd.Request.Type == kadt.AddProvider && cmd.Batch == nil; lone && errors.Is(err, network.ErrReset) {
		// js-libp2p resets a stream whose end comes while it waits for another message,
		// although it has taken the record. As a batch, the record gets a sure answer.
		cmd.Batch = []*kadt.Message{cmd.Request}
		conn, err = a.attempt(ctx, &cmd, &ev)
	}
	if err != nil {
		return a.failure(ctx, cmd.ID, conn, err)
	}
	ev.Peer = a.identity.get(cmd.Peer.ID())
	if ev.Peer == nil && conn.Stat().Direction == network.DirOutbound {
		ev.Peer = a.peerAt(cmd.Peer.ID(), []ma.Multiaddr{conn.RemoteMultiaddr()})
	}
	return ev
}

// attempt returns the connection that it used, if it got one.
func (a *Adapter) attempt(ctx context.Context, cmd *kadt.Command, ev *kadt.Event) (network.Conn, error) {
	conn, err := a.dial(ctx, cmd)
	if err != nil || cmd.Request == nil {
		return conn, err
	}
	if !a.inScope(conn) {
		local := a.connInScope(cmd.Peer.ID())
		if local == nil {
			local = a.redialInScope(ctx, cmd.Peer)
		}
		if local == nil {
			return conn, fmt.Errorf("%w: %s", errOutOfScope, conn.RemoteMultiaddr())
		}
		conn = local
	}
	// Host.NewStream would wait for identify: a round trip on each new connection.
	s, err := conn.NewStream(network.WithAllowLimitedConn(ctx, "kadenza"))
	if err != nil {
		return conn, err
	}
	err = s.SetProtocol(a.protocol)
	if err == nil {
		stop := context.AfterFunc(ctx, func() {
			_ = s.SetDeadline(time.Now())
			_ = s.Reset()
		})
		ev.Reply, err = a.exchange(s, cmd)
		stop()
	}
	if err != nil {
		_ = s.Reset()
		return conn, err
	}
	_ = s.Close()
	return conn, nil
}

// exchange sends the request along with the choice of protocol, and reads what
// comes back.
func (a *Adapter) exchange(s network.Stream, cmd *kadt.Command) (*kadt.Message, error) {
	lazy := multistream.NewMSSelect(s, a.protocol)
	buffer := a.buffers.get()
	defer a.buffers.put(buffer)
	frames := frameReader{from: lazy, scope: s.Scope(), limit: a.cfg.MaxFrameSize, buffer: *buffer}
	defer frames.release()

	if cmd.Request.Type == kadt.AddProvider {
		return nil, a.announce(s, lazy, &frames, cmd)
	}
	to := io.Writer(lazy)
	if cmd.Request.Type == kadt.GetValue || cmd.Request.Type == kadt.PutValue {
		frames.progress = a.progressOf(cmd.ID)
		to = progressWriter{lazy, frames.progress}
	}
	if err := negotiated(lazy, a.buffers.write(to, cmd.Request)); err != nil {
		return nil, err
	}
	frame, err := frames.next()
	if err != nil {
		return nil, err
	}
	reply := &kadt.Message{Closer: make([]*kadt.Peer, 0, a.cfg.BucketSize+1)}
	return reply, a.decoder.decode(frame, reply)
}

// progressOf returns the function that tells the node, now and then, that a large value
// is on the move.
func (a *Adapter) progressOf(id kadt.RequestID) func() {
	var told time.Time
	return func() {
		if now := time.Now(); now.Sub(told) >= a.cfg.RequestTimeout/20 {
			told = now
			a.node.Deliver(kadt.Event{Kind: kadt.Progressed, ID: id})
		}
	}
}

// negotiated waits for the peer to accept the protocol. A refusal explains a
// failed write better than the write's own error does.
func negotiated(lazy io.Reader, written error) error {
	if _, err := lazy.Read(nil); err != nil {
		return err
	}
	return written
}

func connectionLost(conn network.Conn, err error) bool {
	var lost *network.ConnError
	return errors.As(err, &lost) || conn.IsClosed()
}
