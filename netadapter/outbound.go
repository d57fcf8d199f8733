package netadapter

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Send carries out a [kadt.Send] command and returns its outcome. It has no
// deadline of its own: ending ctx aborts it.
func (a *Adapter) Send(ctx context.Context, cmd kadt.Command) kadt.Event {
	if cmd.DialBack {
		return a.dialBack(ctx, &cmd)
	}
	a.remotes.begin(cmd.Peer.ID())
	defer a.remotes.end(cmd.Peer.ID(), cmd.Request == nil)
	var reply *kadt.Message
	conn, err := a.connect(ctx, &cmd, func(conn network.Conn) (err error) {
		reply, err = a.request(ctx, conn, &cmd)
		return err
	})
	return a.outcome(ctx, &cmd, conn, reply, err)
}

func (a *Adapter) request(ctx context.Context, conn network.Conn, cmd *kadt.Command) (reply *kadt.Message, err error) {
	if cmd.Request.Type == kadt.AddProvider {
		return nil, a.announce(ctx, conn, cmd)
	}
	err = a.converse(ctx, conn, func(s *stream) (err error) {
		reply, err = a.exchange(s, cmd)
		return err
	})
	return reply, err
}

func (a *Adapter) outcome(ctx context.Context, cmd *kadt.Command, conn network.Conn, reply *kadt.Message, err error) kadt.Event {
	if err != nil {
		return a.failure(ctx, cmd.ID, conn, err)
	}
	ev := kadt.Event{Kind: kadt.Replied, ID: cmd.ID, Reply: reply, Peer: a.remotes.of(cmd.Peer.ID()).identity}
	if ev.Peer == nil && conn.Stat().Direction == network.DirOutbound {
		ev.Peer = a.peerAt(cmd.Peer.ID(), []ma.Multiaddr{dialed(cmd.Peer, conn)})
	}
	return ev
}

// dialed returns the address at which a peer has answered. A connection does not show the hashes of
// the certificates, without which nobody could dial WebTransport or WebRTC again.
func dialed(p *kadt.Peer, conn network.Conn) ma.Multiaddr {
	remote := conn.RemoteMultiaddr()
	if len(remote) == 0 || !slices.Contains([]int{ma.P_WEBTRANSPORT, ma.P_WEBRTC_DIRECT}, remote[len(remote)-1].Code()) {
		return remote
	}
	for _, addr := range p.Info().Addrs {
		if len(addr) > len(remote) && addr[len(remote)].Code() == ma.P_CERTHASH && addr[:len(remote)].Equal(remote) {
			return addr
		}
	}
	return remote
}

// connect gets a connection to the peer of a send, and uses it if there is a request. It returns that
// connection, if it got one.
func (a *Adapter) connect(ctx context.Context, cmd *kadt.Command, use func(network.Conn) error) (network.Conn, error) {
	conn, wasOpen := a.remotes.lastUsed(cmd.Peer.ID()), true
	var err error
	if conn == nil || cmd.Request == nil {
		wasOpen = a.connected(cmd.Peer.ID())
		conn, err = a.dialInScope(ctx, cmd)
	}
	if err != nil || cmd.Request == nil {
		return conn, err
	}
	err = use(conn)
	if err == nil || !wasOpen || ctx.Err() != nil || !connectionLost(conn, err) {
		return conn, err
	}
	// The peer closed an idle connection just as we used it.
	_ = conn.Close()
	conn, err = a.dialInScope(ctx, cmd)
	if err != nil {
		return conn, err
	}
	return conn, use(conn)
}

func (a *Adapter) dialInScope(ctx context.Context, cmd *kadt.Command) (network.Conn, error) {
	conn, err := a.dial(ctx, cmd)
	if err != nil || cmd.Request == nil || a.inScope(conn) {
		return conn, err
	}
	local := a.connInScope(cmd.Peer.ID())
	if local == nil {
		local = a.redialInScope(ctx, cmd.Peer)
	}
	if local == nil {
		return conn, fmt.Errorf("%w: %s", errOutOfScope, conn.RemoteMultiaddr())
	}
	return local, nil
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
	reply := a.newReply()
	return reply, a.read(s, reply)
}

func (a *Adapter) newReply() *kadt.Message {
	return &kadt.Message{Closer: make([]*kadt.Peer, 0, a.cfg.BucketSize+1)}
}

// read reads the next message of a stream.
func (a *Adapter) read(s *stream, m *kadt.Message) error {
	frame, err := s.frames.next()
	if err == nil {
		err = a.decodeReply(s, frame, m)
	}
	if err == nil && m.Type == kadt.AddProvider && rejects(frame) {
		return errRejected
	}
	return err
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
