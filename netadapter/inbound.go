package netadapter

import (
	"context"
	"errors"
	"io"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"

	"github.com/kadenza-dht/kadenza/kadt"
)

// inbound is the set of streams that are being served.
type inbound struct {
	// switching orders calls to the host.
	switching sync.Mutex

	mu      sync.Mutex
	serving bool
	streams map[network.Stream]*served
	perPeer map[peer.ID]int
	// room is how many streams the configuration and the host allow.
	room int
}

// served is how an inbound stream stands.
type served struct {
	peer peer.ID
	// idleSince is when its last request was answered, in Unix nanoseconds. It is zero while one is under way.
	idleSince atomic.Int64
}

// HostStreams returns how many streams of the swarm's protocol the host's resource manager lets others open, up to most.
func (a *Adapter) HostStreams(most int) int {
	room := most
	narrow := func(limit rcmgr.Limit, _ network.ScopeStat) {
		room = min(room, limit.GetStreamLimit(network.DirInbound))
	}
	_ = a.host.Network().ResourceManager().ViewProtocol(a.protocol, withLimit[network.ProtocolScope](narrow))
	return room
}

// answering reports whether a stream has a request under way.
func (in *inbound) answering(s network.Stream) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.serving && in.streams[s] != nil && in.streams[s].idleSince.Load() == 0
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
			a.cutOff(s)
		}
	}
}

func (a *Adapter) cutOff(s network.Stream) {
	// A reset may wait for room on a stalled connection. A deadline does not.
	_ = s.SetDeadline(time.Now())
	a.running.Go(func() { _ = s.Reset() })
}

// admit books a stream if we are serving and the limits allow, or else returns nil. Near a limit, it takes
// the place of the one that has been idle for longest.
func (a *Adapter) admit(s network.Stream, id peer.ID) (admitted *served, serving bool) {
	in := &a.inbound
	in.mu.Lock()
	defer in.mu.Unlock()
	if !in.serving {
		return nil, false
	}
	var idle network.Stream
	switch {
	case in.perPeer[id] >= a.cfg.MaxStreamsPerPeer:
		idle = in.longestIdle(id)
	case len(in.streams) >= in.room-in.room/4:
		idle = in.longestIdle("")
	}
	if idle != nil {
		in.remove(idle)
		a.cutOff(idle)
	}
	if len(in.streams) >= a.cfg.MaxStreams || in.perPeer[id] >= a.cfg.MaxStreamsPerPeer {
		return nil, true
	}
	if in.streams == nil {
		in.streams, in.perPeer = map[network.Stream]*served{}, map[peer.ID]int{}
	}
	in.streams[s] = &served{peer: id}
	in.perPeer[id]++
	a.running.Add(1)
	return in.streams[s], true
}

// longestIdle returns one of a peer's streams, or of anybody's if id is empty. It may be nil.
func (in *inbound) longestIdle(id peer.ID) (longest network.Stream) {
	earliest := int64(math.MaxInt64)
	for s, state := range in.streams {
		if since := state.idleSince.Load(); since != 0 && since < earliest && (id == "" || id == state.peer) {
			longest, earliest = s, since
		}
	}
	return longest
}

func (in *inbound) remove(s network.Stream) {
	state := in.streams[s]
	if state == nil {
		return
	}
	delete(in.streams, s)
	in.perPeer[state.peer]--
	if in.perPeer[state.peer] == 0 {
		delete(in.perPeer, state.peer)
	}
}

func (a *Adapter) dismiss(s network.Stream) {
	a.inbound.mu.Lock()
	defer a.inbound.mu.Unlock()
	a.inbound.remove(s)
	a.running.Done()
}

func (a *Adapter) handle(s network.Stream) {
	id := s.Conn().RemotePeer()
	state, serving := a.admit(s, id)
	if state == nil {
		if serving {
			a.node.Refused("streams")
		}
		_ = s.ResetWithError(network.StreamResourceLimitExceeded)
		return
	}
	defer a.dismiss(s)

	if !a.inScope(s.Conn()) && a.connInScope(id) == nil {
		a.node.Refused("scope")
		_ = s.Reset()
		return
	}
	a.remotes.learn(s.Conn(), func(shown *acquaintance) { shown.guest = true })
	err := a.answer(s, state, kadt.NewPeer(id))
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

// answer answers requests until the peer closes its side.
func (a *Adapter) answer(s network.Stream, state *served, from *kadt.Peer) error {
	frames := frameReader{from: s, scope: s.Scope(), limit: a.cfg.MaxFrameSize}
	defer frames.release()
	var request, reply kadt.Message
	var near nearness
	// Moving a deadline and waking the node cost as much as an answer, so a busy
	// stream does both only now and then.
	slack := a.cfg.StreamIdleTimeout / 64
	var renewed, heard time.Time
	for now := time.Now(); ; {
		if now.Sub(renewed) > slack {
			_ = s.SetDeadline(now.Add(a.cfg.StreamIdleTimeout + slack))
			renewed = now
		}
		frame, err := frames.next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a broken connection
			return nil
		}
		state.idleSince.Store(0)
		if err == nil {
			err = a.decoder.decode(frame, a.localityNow(&near, s.Conn()), &request)
		}
		if err == nil && request.Watch != nil && a.node.Hold != nil {
			err = a.answerHeld(s, &frames, from, &request, &reply)
			renewed = time.Time{}
		} else if err == nil {
			err = a.node.Answer(from, &request, &reply)
		}
		if err == nil && request.Type != kadt.AddProvider {
			err = a.buffers.write(s, &reply)
		}
		if err != nil {
			return err
		}
		now = time.Now()
		if request.Type != kadt.AddProvider && !frames.pending() { // a record may still be owed its confirmation
			state.idleSince.Store(now.UnixNano())
		}
		if now.Sub(heard) > slack {
			heard = now
			a.node.Deliver(kadt.Event{Kind: kadt.Heard, Peer: from})
		}
	}
}

// answerHeld goes on reading while the node holds a request, since only that shows when the peer has gone.
func (a *Adapter) answerHeld(s network.Stream, frames *frameReader, from *kadt.Peer, request, reply *kadt.Message) error {
	ctx, cancel := context.WithCancel(a.life)
	defer cancel()
	if !request.Blocks() || frames.pending() {
		cancel()
		return a.node.Hold(ctx, from, request, reply)
	}
	_ = s.SetDeadline(time.Time{})
	var reading sync.WaitGroup
	reading.Go(func() {
		_ = frames.fill(0) // an error that lasts comes again
		cancel()
	})
	err := a.node.Hold(ctx, from, request, reply)
	_ = s.SetReadDeadline(time.Now())
	reading.Wait()
	_ = s.SetDeadline(time.Now().Add(a.cfg.StreamIdleTimeout))
	return err
}
