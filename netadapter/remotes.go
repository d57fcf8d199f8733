package netadapter

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// remotes is what the adapter knows of each peer that is connected or has a send.
type remotes struct {
	mu   sync.Mutex
	byID map[peer.ID]*remote
	// given has the connections that have been left to the application.
	given []network.Conn
	// idle counts the streams that wait for another request. sweeper is nil unless it is running.
	idle    int
	sweeper *time.Timer
}

type remote struct {
	// sends counts those under way, and dials those among them that are dialling.
	sends, dials int
	// opened is the connection that one of our sends has opened, or nil. It is spared until heldUntil.
	opened    network.Conn
	heldUntil time.Time
	// idle has the streams that wait for another request, the last used at the end.
	idle []*stream
	acquaintance
}

// acquaintance is what a peer has shown since it connected.
type acquaintance struct {
	// identity is the peer at the addresses that it states, or nil.
	identity *kadt.Peer
	// inside says that it sees us at a private address of our own.
	inside bool
	// guest says that it has sent us a request.
	guest bool
	habit habit
	// spent counts the idle streams in a row that it had ended when we came to use them.
	spent int
}

// update changes a peer's entry, which it makes or drops as needed.
func (rs *remotes) update(id peer.ID, change func(*remote)) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	r := rs.byID[id]
	if r == nil {
		r = &remote{}
		rs.byID[id] = r
	}
	change(r)
	if r.sends+r.dials == 0 && r.opened == nil && len(r.idle) == 0 && r.acquaintance == (acquaintance{}) {
		delete(rs.byID, id)
	}
}

// of returns what a peer has shown.
func (rs *remotes) of(id peer.ID) (shown acquaintance) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if r := rs.byID[id]; r != nil {
		return r.acquaintance
	}
	return shown
}

// learn notes what a peer has shown on a connection, unless that has been forgotten already.
func (rs *remotes) learn(conn network.Conn, note func(*acquaintance)) {
	rs.update(conn.RemotePeer(), func(r *remote) {
		if !conn.IsClosed() {
			note(&r.acquaintance)
		}
	})
}

// forget takes the news that a peer has disconnected.
func (rs *remotes) forget(id peer.ID) {
	rs.update(id, func(r *remote) {
		r.acquaintance = acquaintance{}
		if r.sends == 0 || r.connection() == nil {
			r.opened = nil
		}
	})
}

// connection returns the one that we have opened, if it still stands.
func (r *remote) connection() network.Conn {
	if r.opened != nil && r.opened.IsClosed() {
		r.opened = nil
	}
	return r.opened
}

func (rs *remotes) begin(id peer.ID) { rs.update(id, func(r *remote) { r.sends++ }) }

func (rs *remotes) end(id peer.ID, hold bool) {
	rs.update(id, func(r *remote) {
		r.sends--
		if hold {
			r.heldUntil = time.Now().Add(holdTime)
		}
	})
}

func (rs *remotes) dialing(id peer.ID) { rs.update(id, func(r *remote) { r.dials++ }) }

// settle ends a dial, given the connection that it has returned, if any, and all that there are now. One that
// was given up at the last moment may have opened one too.
func (rs *remotes) settle(id peer.ID, made network.Conn, conns []network.Conn) {
	rs.update(id, func(r *remote) {
		r.dials--
		for _, conn := range append([]network.Conn{made}, conns...) {
			if conn != nil && conn.Stat().Direction == network.DirOutbound && r.connection() == nil {
				r.opened = conn
			}
		}
	})
}

// giveAway makes the connection to a peer ours no longer, unless so many have been given away. It
// reports whether it has.
func (rs *remotes) giveAway(id peer.ID, most int) (given bool) {
	rs.update(id, func(r *remote) {
		rs.given = slices.DeleteFunc(rs.given, network.Conn.IsClosed)
		given = r.connection() != nil && len(rs.given) < most
		if given {
			rs.given, r.opened = append(rs.given, r.opened), nil
		}
	})
	return given
}

// ours reports whether one of our sends has opened a connection, or is doing so.
func (rs *remotes) ours(id peer.ID) (ours bool) {
	rs.update(id, func(r *remote) { ours = r.connection() != nil || r.dials > 0 })
	return ours
}

// opened returns the connection that we opened, or nil.
func (rs *remotes) opened(id peer.ID) (conn network.Conn) {
	rs.update(id, func(r *remote) { conn = r.connection() })
	return conn
}

// unsettled reports whether a connection to a peer may yet prove to be ours.
func (rs *remotes) unsettled(id peer.ID) (unsettled bool) {
	rs.update(id, func(r *remote) { unsettled = r.dials > 0 })
	return unsettled
}

// needed reports whether a send or the application's last FindPeer has a use for a peer.
func (rs *remotes) needed(id peer.ID) (needed bool) {
	rs.update(id, func(r *remote) { needed = r.sends > 0 || time.Now().Before(r.heldUntil) })
	return needed
}

func (rs *remotes) ids() []peer.ID {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return slices.Collect(maps.Keys(rs.byID))
}
