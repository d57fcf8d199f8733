package netadapter

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"

	"github.com/kadenza-dht/kadenza/kadt"
)

// holdTime is how long a connection that the application has asked for is left
// open for it to use or tag.
const holdTime = time.Minute

// HostConnections returns how many connections the host's resource manager allows,
// or zero if it has no limit or does not say.
func (a *Adapter) HostConnections() int {
	if limit, _ := connectionLimit(a.host.Network().ResourceManager().ViewSystem); limit < math.MaxInt {
		return limit
	}
	return 0
}

// HighWater returns the number of connections above which the host's connection manager closes
// some, or zero if it has none or does not say.
func (a *Adapter) HighWater() int {
	if manager, ok := a.host.ConnManager().(interface{ GetInfo() connmgr.CMInfo }); ok {
		if info := manager.GetInfo(); info.LowWater > 0 { // with either mark at zero it closes none
			return info.HighWater
		}
	}
	return 0
}

// hostFull reports whether the resource manager has no room for another dial.
func (a *Adapter) hostFull() bool {
	manager := a.host.Network().ResourceManager()
	_, inAll := connectionLimit(manager.ViewSystem)
	_, ofNew := connectionLimit(manager.ViewTransient)
	return inAll || ofNew
}

// connectionLimit returns how many connections a scope allows us to open, and whether
// they are all taken.
func connectionLimit(view func(func(network.ResourceScope) error) error) (connections int, full bool) {
	connections = math.MaxInt
	_ = view(func(scope network.ResourceScope) error {
		if limited, ok := scope.(rcmgr.ResourceScopeLimiter); ok {
			limit, open := limited.Limit(), scope.Stat()
			inAll, outbound := limit.GetConnTotalLimit(), limit.GetConnLimit(network.DirOutbound)
			connections = min(inAll, outbound)
			full = open.NumConnsInbound+open.NumConnsOutbound >= inAll || open.NumConnsOutbound >= outbound
		}
		return nil
	})
	return connections, full
}

// allowlisted reports whether the resource manager lets a peer past its limits.
func (a *Adapter) allowlisted(p *kadt.Peer) bool {
	list := rcmgr.GetAllowlist(a.host.Network().ResourceManager())
	return list != nil && slices.ContainsFunc(p.Info().Addrs, list.Allowed)
}

// Keep asks the connection manager to favour the connection to a peer or, with
// protect, never to close it.
func (a *Adapter) Keep(id peer.ID, protect bool) {
	const weight = 5
	if protect {
		a.host.ConnManager().Protect(id, a.tag())
	} else {
		a.host.ConnManager().TagPeer(id, a.tag(), weight)
	}
}

// Release undoes [Adapter.Keep].
func (a *Adapter) Release(id peer.ID) {
	a.host.ConnManager().Unprotect(id, a.tag())
	a.host.ConnManager().UntagPeer(id, a.tag())
}

func (a *Adapter) tag() string { return "kadenza:" + a.swarm.Protocol }

// Hold leaves the connection to a peer to the application, which has just asked for that peer.
//
// An application that finds peer after peer would fill its host that way. So while such connections
// take a third of the host's limit, [Adapter.Disconnect] spares a further one for a minute only.
func (a *Adapter) Hold(id peer.ID) {
	a.dialed.begin(id)
	a.dialed.end(id, true)
	if a.dialed.giveAway(id, cmp.Or(a.HostConnections(), math.MaxInt)/3) {
		a.connectedness(id)
	}
}

// Disconnect carries out a [kadt.Disconnect] command. It closes a connection only if
// one of our sends opened it, no stream is using it, and nobody else has tagged or
// protected its peer.
func (a *Adapter) Disconnect(id peer.ID) { a.closeUnused(id, a.dialed.unused(id)) }

// closeUnused closes a connection of ours, if there is one and nobody else wants it.
func (a *Adapter) closeUnused(id peer.ID, conn network.Conn) (closed bool) {
	if conn == nil || slices.ContainsFunc(conn.GetStreams(), inUse) || a.wantedByOthers(id) {
		return false
	}
	_ = conn.Close()
	return true
}

// inUse is false for the host's own greeting, which every new connection gets.
func inUse(s network.Stream) bool {
	return s.Protocol() != identify.ID && s.Protocol() != identify.IDPush
}

func (a *Adapter) wantedByOthers(id peer.ID) bool {
	manager := a.host.ConnManager()
	if info := manager.GetTagInfo(id); info != nil {
		for tag := range info.Tags {
			if tag != a.tag() {
				return true
			}
		}
	}
	if !manager.IsProtected(id, a.tag()) {
		return manager.IsProtected(id, "")
	}
	// Only lifting our own protection shows whether there is another.
	defer manager.Protect(id, a.tag())
	return manager.Unprotect(id, a.tag())
}

// dialed knows which connections our sends have opened, and which they are using. It
// has an entry for a peer for as long as either holds.
type dialed struct {
	mu    sync.Mutex
	peers map[peer.ID]*usage
	// given has the connections that have been left to the application.
	given []network.Conn
}

type usage struct {
	// sends counts those under way, and dials those among them that are dialling.
	sends, dials int
	// conn is the connection that we opened, or nil.
	conn      network.Conn
	heldUntil time.Time
}

// update changes a peer's entry, which it makes or drops as needed.
func (d *dialed) update(id peer.ID, change func(*usage)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	u := d.peers[id]
	if u == nil {
		u = &usage{}
	}
	change(u)
	if u.conn != nil && u.conn.IsClosed() {
		u.conn = nil
	}
	switch {
	case u.sends == 0 && u.conn == nil:
		delete(d.peers, id)
	case d.peers == nil:
		d.peers = map[peer.ID]*usage{id: u}
	default:
		d.peers[id] = u
	}
}

func (d *dialed) begin(id peer.ID) { d.update(id, func(u *usage) { u.sends++ }) }

func (d *dialed) end(id peer.ID, hold bool) {
	d.update(id, func(u *usage) {
		u.sends--
		if hold {
			u.heldUntil = time.Now().Add(holdTime)
		}
	})
}

func (d *dialed) dialing(id peer.ID) { d.update(id, func(u *usage) { u.dials++ }) }

// settle ends a dial, given the connections that there are now. One that was given
// up at the last moment may have opened one too.
func (d *dialed) settle(id peer.ID, conns []network.Conn) {
	d.update(id, func(u *usage) {
		u.dials--
		for _, conn := range conns {
			if conn.Stat().Direction == network.DirOutbound && (u.conn == nil || u.conn.IsClosed()) {
				u.conn = conn
			}
		}
	})
}

// giveAway makes the connection to a peer ours no longer, unless so many have been given away. It
// reports whether it has.
func (d *dialed) giveAway(id peer.ID, most int) (given bool) {
	d.update(id, func(u *usage) {
		d.given = slices.DeleteFunc(d.given, network.Conn.IsClosed)
		given = u.conn != nil && len(d.given) < most
		if given {
			d.given, u.conn = append(d.given, u.conn), nil
		}
	})
	return given
}

// forget drops the entry of a peer that has disconnected, unless a send needs it.
func (d *dialed) forget(id peer.ID) {
	d.update(id, func(u *usage) {
		if u.sends == 0 {
			u.conn = nil
		}
	})
}

// ours reports whether one of our sends has opened a connection, or is doing so.
func (d *dialed) ours(id peer.ID) (ours bool) {
	d.update(id, func(u *usage) { ours = u.conn != nil || u.dials > 0 })
	return ours
}

// opened returns the connection that we opened, or nil.
func (d *dialed) opened(id peer.ID) (conn network.Conn) {
	d.update(id, func(u *usage) { conn = u.conn })
	return conn
}

// unused returns the connection that we opened if nothing of ours needs it, or nil.
func (d *dialed) unused(id peer.ID) (conn network.Conn) {
	d.update(id, func(u *usage) {
		if u.sends == 0 && !time.Now().Before(u.heldUntil) {
			conn = u.conn
		}
	})
	return conn
}
