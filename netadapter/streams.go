package netadapter

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/multiformats/go-multistream"
)

// A new stream costs both sides more than the request that it carries, so a stream whose conversation
// has ended well waits for the next. It carries one at a time, so that no request waits for another.

const (
	// A connection's last used stream waits for idleTime, which is half of what js-libp2p allows. Its
	// others wait only for the rest of a burst: a stock host has room for two streams on each connection.
	idleTime, burstTime = 5 * time.Second, 250 * time.Millisecond
	// maxIdle and maxIdlePerPeer bound the streams that wait.
	maxIdle, maxIdlePerPeer = 512, 8
	// maxSpent is how many idle streams in a row a peer may have ended, before it gets none.
	maxSpent = 2
)

// stream is one that we have opened. What is written to lazy goes out with the choice of protocol.
type stream struct {
	network.Stream
	lazy     multistream.LazyConn
	frames   frameReader
	nearness nearness
	// reusable says that it may wait for another conversation, and idleSince is when it began to.
	reusable  bool
	idleSince time.Time
}

// converse holds a conversation with the peer of a connection, on an idle stream if there is one.
//
// The peer may have ended that meanwhile, which looks like a refusal. So a failure counts only on a new stream.
func (a *Adapter) converse(ctx context.Context, conn network.Conn, talk func(*stream) error) error {
	s := a.remotes.takeIdle(conn)
	if s == nil {
		return a.onNewStream(ctx, conn, talk)
	}
	err := a.hold(ctx, s, talk)
	if err == nil || ctx.Err() != nil || !endedByPeer(conn, err) {
		return err
	}
	err = a.onNewStream(ctx, conn, talk)
	if err == nil {
		a.remotes.learn(conn, func(shown *acquaintance) { shown.spent++ })
	}
	return err
}

func (a *Adapter) onNewStream(ctx context.Context, conn network.Conn, talk func(*stream) error) error {
	// Host.NewStream would wait for identify: a round trip on each new connection.
	raw, err := conn.NewStream(network.WithAllowLimitedConn(ctx, "kadenza"))
	if err != nil {
		return err
	}
	if err := raw.SetProtocol(a.protocol); err != nil {
		_ = raw.Reset()
		return err
	}
	s := &stream{Stream: raw, lazy: multistream.NewMSSelect(raw, a.protocol), reusable: a.hasStreamsToSpare(conn)}
	s.frames = frameReader{from: s.lazy, scope: raw.Scope(), limit: a.cfg.MaxFrameSize}
	return a.hold(ctx, s, talk)
}

// hold has one conversation on a stream, which ending ctx cuts short.
func (a *Adapter) hold(ctx context.Context, s *stream, talk func(*stream) error) error {
	stop := context.AfterFunc(ctx, s.abort)
	buffer := a.buffers.get()
	s.frames.buffer, s.frames.progress = *buffer, nil
	err := talk(s)
	unread := s.frames.pending()
	s.frames.release()
	a.buffers.put(buffer)
	intact := stop()
	switch {
	case err != nil:
		_ = s.Reset()
	case !intact || unread || !s.reusable || !a.putIdle(s):
		_ = s.Close()
	}
	return err
}

func (s *stream) abort() {
	_ = s.SetDeadline(time.Now())
	_ = s.Reset()
}

// hasStreamsToSpare reports whether the host uses no more than half of those that it allows.
func (a *Adapter) hasStreamsToSpare(conn network.Conn) bool {
	manager, spare := a.host.Network().ResourceManager(), true
	check := func(limit rcmgr.Limit, open network.ScopeStat) {
		spare = spare && open.NumStreamsOutbound <= limit.GetStreamLimit(network.DirOutbound)/2 &&
			open.NumStreamsInbound+open.NumStreamsOutbound <= limit.GetStreamTotalLimit()/2
	}
	_ = manager.ViewSystem(withLimit[network.ResourceScope](check))
	_ = manager.ViewProtocol(a.protocol, withLimit[network.ProtocolScope](check))
	_ = manager.ViewPeer(conn.RemotePeer(), withLimit[network.PeerScope](check))
	return spare
}

// takeIdle returns the stream of a connection that was last used, or nil.
func (rs *remotes) takeIdle(conn network.Conn) (s *stream) {
	rs.update(conn.RemotePeer(), func(r *remote) {
		if last := len(r.idle) - 1; last >= 0 && r.idle[last].Conn() == conn {
			s = r.idle[last]
			r.idle = slices.Delete(r.idle, last, last+1)
			rs.idle--
		}
	})
	return s
}

// putIdle lets a stream wait, and reports whether it may.
func (a *Adapter) putIdle(s *stream) (waits bool) {
	rs := &a.remotes
	rs.update(s.Conn().RemotePeer(), func(r *remote) {
		if !s.idleSince.IsZero() {
			r.spent = 0
		}
		waits = len(r.idle) < maxIdlePerPeer && rs.idle < maxIdle && r.spent < maxSpent && r.habit != readsOne && a.life.Err() == nil
		if !waits {
			return
		}
		s.idleSince, r.idle = time.Now(), append(r.idle, s)
		rs.idle++
		if rs.sweeper == nil {
			rs.sweeper = time.AfterFunc(burstTime, a.sweepIdle)
		}
	})
	return waits
}

// sweepIdle closes the streams that have waited for long enough. It runs only while some wait.
func (a *Adapter) sweepIdle() {
	rs, now := &a.remotes, time.Now()
	var ended []*stream
	for _, id := range rs.ids() {
		rs.update(id, func(r *remote) {
			for len(r.idle) > 0 {
				if waited := now.Sub(r.idle[0].idleSince); waited < burstTime || (len(r.idle) == 1 && waited < idleTime) {
					break
				}
				ended = append(ended, r.idle[0])
				r.idle = slices.Delete(r.idle, 0, 1)
				rs.idle--
			}
		})
	}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if rs.idle == 0 || a.life.Err() != nil {
		rs.sweeper = nil
	} else {
		rs.sweeper.Reset(burstTime)
	}
	for _, s := range ended {
		go func() { _ = s.Close() }() // that may wait for room on a stalled connection
	}
}

// dropIdle takes the streams to a peer out of waiting. The caller closes them.
func (rs *remotes) dropIdle(id peer.ID) (idle []*stream) {
	rs.update(id, func(r *remote) {
		idle, r.idle = r.idle, nil
		rs.idle -= len(idle)
	})
	return idle
}

// closeIdle ends all waiting. The adapter's life must be over.
func (a *Adapter) closeIdle() {
	for _, id := range a.remotes.ids() {
		for _, s := range a.remotes.dropIdle(id) {
			a.running.Go(func() { _ = s.Close() })
		}
	}
	a.remotes.mu.Lock()
	defer a.remotes.mu.Unlock()
	if a.remotes.sweeper != nil {
		a.remotes.sweeper.Stop()
	}
}

// lastUsed returns the connection on which a stream to a peer waits, or nil.
func (rs *remotes) lastUsed(id peer.ID) (conn network.Conn) {
	rs.update(id, func(r *remote) {
		if len(r.idle) > 0 {
			conn = r.idle[len(r.idle)-1].Conn()
		}
	})
	if conn != nil && conn.IsClosed() {
		for _, s := range rs.dropIdle(id) {
			go s.abort()
		}
		return nil
	}
	return conn
}
