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
	if cmd.Request.Type == kadt.AddProvider {
		return conn, a.announce(ctx, conn, cmd)
	}
	return conn, a.onStream(ctx, conn, func(s *stream) (err error) {
		ev.Reply, err = a.exchange(s, cmd)
		return err
	})
}

// stream is one that we have opened. What is written to lazy goes out with the choice of protocol.
type stream struct {
	network.Stream
	lazy     multistream.LazyConn
	frames   frameReader
	locality kadt.Locality
}

// onStream holds a conversation on a new stream, which ends with it or with ctx.
func (a *Adapter) onStream(ctx context.Context, conn network.Conn, converse func(*stream) error) error {
	// Host.NewStream would wait for identify: a round trip on each new connection.
	raw, err := conn.NewStream(network.WithAllowLimitedConn(ctx, "kadenza"))
	if err != nil {
		return err
	}
	err = raw.SetProtocol(a.protocol)
	if err == nil {
		stop := context.AfterFunc(ctx, func() {
			_ = raw.SetDeadline(time.Now())
			_ = raw.Reset()
		})
		buffer := a.buffers.get()
		s := &stream{Stream: raw, lazy: multistream.NewMSSelect(raw, a.protocol), locality: a.localityOf(conn)}
		s.frames = frameReader{from: s.lazy, scope: raw.Scope(), limit: a.cfg.MaxFrameSize, buffer: *buffer}
		err = converse(s)
		s.frames.release()
		a.buffers.put(buffer)
		stop()
	}
	if err != nil {
		_ = raw.Reset()
		return err
	}
	_ = raw.Close()
	return nil
}

// exchange sends a request, and reads the reply.
func (a *Adapter) exchange(s *stream, cmd *kadt.Command) (*kadt.Message, error) {
	to := io.Writer(s.lazy)
	if cmd.Request.Type == kadt.GetValue || cmd.Request.Type == kadt.PutValue {
		s.frames.progress = a.progressOf(cmd.ID)
		to = progressWriter{s.lazy, s.frames.progress}
	}
	if err := negotiated(s.lazy, a.buffers.write(to, cmd.Request)); err != nil {
		return nil, err
	}
	frame, err := s.frames.next()
	if err != nil {
		return nil, err
	}
	reply := &kadt.Message{Closer: make([]*kadt.Peer, 0, a.cfg.BucketSize+1)}
	return reply, a.decodeReply(s, frame, reply)
}

// progressOf returns the function that tells the node, now and then, that a large value
// or a long batch is on the move.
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
