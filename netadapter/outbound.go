package netadapter

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Send carries out a [kadt.Send] command and returns its outcome. It has no
// deadline of its own: ending ctx aborts it.
func (a *Adapter) Send(ctx context.Context, cmd kadt.Command) kadt.Event {
	ev := kadt.Event{Kind: kadt.Replied, ID: cmd.ID}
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
	if ev.Peer = a.identity.get(cmd.Peer.ID()); ev.Peer == nil && conn.Stat().Direction == network.DirOutbound {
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
	// Host.NewStream would wait for identify: a round trip on each new connection.
	s, err := conn.NewStream(network.WithAllowLimitedConn(ctx, "kadenza"))
	if err != nil {
		return conn, err
	}
	if err = s.SetProtocol(a.protocol); err == nil {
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

// dial goes to the network itself, because a routed host would call us back.
func (a *Adapter) dial(ctx context.Context, cmd *kadt.Command) (network.Conn, error) {
	id, net := cmd.Peer.ID(), a.host.Network()
	if !a.connected(id) {
		a.host.Peerstore().AddAddrs(id, cmd.Peer.Info().Addrs, peerstore.TempAddrTTL)
		if s, ok := net.(*swarm.Swarm); ok && cmd.Yes {
			s.Backoff().Clear(id)
		}
	}
	return net.DialPeer(ctx, id)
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
	if err := negotiated(lazy, a.buffers.write(lazy, cmd.Request)); err != nil {
		return nil, err
	}
	frame, err := frames.next()
	if err != nil {
		return nil, err
	}
	reply := &kadt.Message{Closer: make([]*kadt.Peer, 0, a.cfg.BucketSize+1)}
	return reply, a.decoder.decode(frame, reply)
}

// negotiated waits for the peer to accept the protocol. A refusal explains a
// failed write better than the write's own error does.
func negotiated(lazy io.Reader, written error) error {
	if _, err := lazy.Read(nil); err != nil {
		return err
	}
	return written
}

// announce writes ADD_PROVIDER messages and closes our side. A server that has
// taken them all closes its side too, or echoes each. One that refuses resets.
func (a *Adapter) announce(s network.Stream, lazy multistream.LazyConn, frames *frameReader, cmd *kadt.Command) error {
	batch := cmd.Batch
	if batch == nil {
		batch = []*kadt.Message{cmd.Request}
	}
	// The first message goes out with the choice of protocol. The others are
	// written while we read, or a server that echoes would block us both.
	first, written := a.buffers.write(lazy, batch[0]), make(chan error, 1)
	rest := func() {
		if err := a.buffers.write(s, batch[1:]...); err != nil {
			written <- err
			return
		}
		written <- s.CloseWrite()
	}
	if len(batch) == 1 {
		rest()
	} else {
		go rest()
	}

	err := negotiated(lazy, first)
	var echo kadt.Message
	for range batch {
		if err != nil {
			break
		}
		var frame []byte
		if frame, err = frames.next(); err == io.EOF { //nolint:errorlint // a wrapped EOF is a broken connection
			err = nil
			break
		}
		if err == nil && (a.decoder.decode(frame, &echo) != nil || echo.Type != kadt.AddProvider) {
			err = errMalformed
		}
	}
	if err != nil {
		_ = s.Reset()
		return cmp.Or(err, <-written) // waits for the writer
	}
	if err := <-written; len(batch) > 1 {
		return err
	}
	return nil // a quick server may close before our own close is out
}

func connectionLost(conn network.Conn, err error) bool {
	var lost *network.ConnError
	return errors.As(err, &lost) || conn.IsClosed()
}
