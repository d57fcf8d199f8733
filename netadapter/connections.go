package netadapter

import (
	"cmp"
	"math"
	"slices"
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

// sameDial is the most time between two connections that one dial has made.
const sameDial = 100 * time.Millisecond

// HostConnections returns how many connections the host's resource manager allows,
// or zero if it has no limit or does not say.
func (a *Adapter) HostConnections() int {
	if limit, _ := connectionLimit(a.host.Network().ResourceManager().ViewSystem); limit < math.MaxInt {
		return limit
	}
	return 0
}

// HostInbound returns how many connections the host's resource manager lets others open, or zero
// if it has no limit or does not say.
func (a *Adapter) HostInbound() (connections int) {
	_ = a.host.Network().ResourceManager().ViewSystem(withLimit[network.ResourceScope](func(limit rcmgr.Limit, _ network.ScopeStat) {
		connections = min(limit.GetConnLimit(network.DirInbound), limit.GetConnTotalLimit())
	}))
	if connections == math.MaxInt {
		return 0
	}
	return connections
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
	_ = view(withLimit[network.ResourceScope](func(limit rcmgr.Limit, open network.ScopeStat) {
		inAll, outbound := limit.GetConnTotalLimit(), limit.GetConnLimit(network.DirOutbound)
		connections = min(inAll, outbound)
		full = open.NumConnsInbound+open.NumConnsOutbound >= inAll || open.NumConnsOutbound >= outbound
	}))
	return connections, full
}

// withLimit is for the resource manager's View methods. It calls look if the scope says what its limit is.
func withLimit[Scope network.ResourceScope](look func(limit rcmgr.Limit, open network.ScopeStat)) func(Scope) error {
	return func(scope Scope) error {
		if limited, ok := network.ResourceScope(scope).(rcmgr.ResourceScopeLimiter); ok {
			look(limited.Limit(), scope.Stat())
		}
		return nil
	}
}

// allowlisted reports whether the resource manager lets a peer past its limits.
func (a *Adapter) allowlisted(p *kadt.Peer) bool {
	list := a.allowlist()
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
	a.remotes.begin(id)
	a.remotes.end(id, true)
	if a.remotes.giveAway(id, cmp.Or(a.HostConnections(), math.MaxInt)/3) {
		a.connectedness(id)
	}
}

// Disconnect carries out a [kadt.Disconnect] command. It closes a connection only if
// one of our sends opened it, no stream is using it, and nobody else has tagged or
// protected its peer.
func (a *Adapter) Disconnect(id peer.ID) {
	opened := a.remotes.opened(id)
	if opened == nil || a.remotes.needed(id) {
		return
	}
	// Two addresses can answer one dial at the same moment.
	for _, conn := range a.host.Network().ConnsToPeer(id) {
		if stat := conn.Stat(); stat.Direction == network.DirOutbound && stat.Opened.Sub(opened.Stat().Opened).Abs() < sameDial {
			a.closeUnused(id, conn)
		}
	}
}

// HangUp carries out a [kadt.HangUp] command, on the terms of [Adapter.Disconnect]. If it spares nobody, it
// sheds the peers that have come to us too.
func (a *Adapter) HangUp(except []*kadt.Peer) {
	if len(except) == 0 {
		a.letGo()
	}
	for _, id := range a.remotes.ids() {
		if !slices.ContainsFunc(except, func(p *kadt.Peer) bool { return p.ID() == id }) {
			a.Disconnect(id)
		}
		if len(except) == 0 {
			a.Shed(id)
		}
	}
}

// letGo comes before all connections are closed, for which there is no second try. Our tags and idle streams
// would keep another swarm's node from closing one. A stream that has only just been opened would keep us, and
// so would a dial that has only just been given up.
func (a *Adapter) letGo() {
	const step, patience = 2 * time.Millisecond, 200 * time.Millisecond
	unnamed := func(s network.Stream) bool { return s.Protocol() == "" }
	giveUp := time.Now().Add(patience)
	for _, id := range a.remotes.ids() {
		a.Release(id)
		for _, s := range a.remotes.dropIdle(id) {
			a.cutOff(s)
		}
	}
	for waited := false; time.Now().Before(giveUp); waited = true {
		opening := func(id peer.ID) bool {
			conn := a.remotes.opened(id)
			return a.remotes.unsettled(id) || (conn != nil && slices.ContainsFunc(conn.GetStreams(), unnamed))
		}
		if waited && !slices.ContainsFunc(a.remotes.ids(), opening) {
			return
		}
		time.Sleep(step) // in which the host tells its peers that we no longer serve
	}
}

// Shed carries out a [kadt.Shed] command. It closes the connections that a peer has opened, if that has
// sent us a request, no stream is using them, and nobody else has tagged or protected the peer.
func (a *Adapter) Shed(id peer.ID) {
	if !a.remotes.of(id).guest || a.remotes.needed(id) {
		return
	}
	for _, conn := range a.host.Network().ConnsToPeer(id) {
		if conn.Stat().Direction == network.DirInbound {
			a.closeUnused(id, conn)
		}
	}
}

// closeUnused closes a connection, if there is one and nobody else wants it.
func (a *Adapter) closeUnused(id peer.ID, conn network.Conn) (closed bool) {
	if conn == nil || slices.ContainsFunc(conn.GetStreams(), a.inUse) || a.wantedByOthers(id) {
		return false
	}
	_ = conn.Close()
	return true
}

// inUse is false for the host's own greeting, which every new connection gets, and for the swarm's
// streams between requests. Those of our own requests are known by their sends.
func (a *Adapter) inUse(s network.Stream) bool {
	switch s.Protocol() {
	case identify.ID, identify.IDPush:
		return false
	case a.protocol:
		return a.inbound.answering(s)
	default:
		return true
	}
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
