package netadapter

import (
	"errors"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// inbound is the set of streams that are being served.
type inbound struct {
	// switching orders calls to the host.
	switching sync.Mutex

	mu      sync.Mutex
	serving bool
	streams map[network.Stream]struct{}
	perPeer map[peer.ID]int
}

// Serve offers the protocol, or withdraws it and resets its streams.
func (a *Adapter) Serve(on bool) {
	in := &a.inbound
	in.switching.Lock()
	defer in.switching.Unlock()

	in.mu.Lock()
	was := in.serving
	on = on && a.life.Err() == nil
	in.serving = on
	var open []network.Stream
	for s := range in.streams {
		open = append(open, s)
	}
	in.mu.Unlock()

	if on && !was {
		a.host.SetStreamHandler(a.protocol, a.handle)
	} else if was && !on {
		a.host.RemoveStreamHandler(a.protocol)
		for _, s := range open {
			// A reset may wait for room on a stalled connection. A deadline does not.
			_ = s.SetDeadline(time.Now())
			a.running.Go(func() { _ = s.Reset() })
		}
	}
}

// admit books a stream if we are serving and the limits allow.
func (a *Adapter) admit(s network.Stream, id peer.ID) (admitted, serving bool) {
	in := &a.inbound
	in.mu.Lock()
	defer in.mu.Unlock()
	if !in.serving || len(in.streams) >= a.cfg.MaxStreams || in.perPeer[id] >= a.cfg.MaxStreamsPerPeer {
		return false, in.serving
	}
	if in.streams == nil {
		in.streams, in.perPeer = map[network.Stream]struct{}{}, map[peer.ID]int{}
	}
	in.streams[s] = struct{}{}
	in.perPeer[id]++
	a.running.Add(1)
	return true, true
}

func (a *Adapter) dismiss(s network.Stream, id peer.ID) {
	in := &a.inbound
	in.mu.Lock()
	defer in.mu.Unlock()
	delete(in.streams, s)
	in.perPeer[id]--
	if in.perPeer[id] == 0 {
		delete(in.perPeer, id)
	}
	a.running.Done()
}

func (a *Adapter) handle(s network.Stream) {
	id := s.Conn().RemotePeer()
	if admitted, serving := a.admit(s, id); !admitted {
		if serving {
			a.node.Refused("streams")
		}
		_ = s.ResetWithError(network.StreamResourceLimitExceeded)
		return
	}
	defer a.dismiss(s, id)

	if !a.inScope(s.Conn()) && a.connInScope(id) == nil {
		a.node.Refused("scope")
		_ = s.Reset()
		return
	}
	err := a.converse(s, kadt.NewPeer(id))
	switch {
	case err == nil:
		_ = s.Close() // this confirms every ADD_PROVIDER on the stream
		return
	case errors.Is(err, errMalformed):
		a.node.Refused("malformed")
	case errors.Is(err, errOversized):
		a.node.Refused("oversized")
	}
	_ = s.Reset()
}

// converse answers requests until the peer closes its side.
func (a *Adapter) converse(s network.Stream, from *kadt.Peer) error {
	frames := frameReader{from: s, scope: s.Scope(), limit: a.cfg.MaxFrameSize}
	defer frames.release()
	var request, reply kadt.Message
	locality := a.localityOf(s.Conn())
	// Moving a deadline and waking the node cost as much as an answer, so a busy
	// stream does both only now and then.
	slack, renewed := a.cfg.StreamIdleTimeout/64, time.Time{}
	for heard := false; ; heard = true {
		if now := time.Now(); now.Sub(renewed) > slack {
			_ = s.SetDeadline(now.Add(a.cfg.StreamIdleTimeout + slack))
			renewed, heard = now, false
		}
		frame, err := frames.next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a broken connection
			return nil
		}
		if err == nil {
			err = a.decoder.decode(frame, locality, &request)
		}
		if err == nil {
			err = a.node.Answer(from, &request, &reply)
		}
		if err == nil && request.Type != kadt.AddProvider {
			err = a.buffers.write(s, &reply)
		}
		if err != nil {
			return err
		}
		if !heard {
			a.node.Deliver(kadt.Event{Kind: kadt.Heard, Peer: from})
		}
	}
}
