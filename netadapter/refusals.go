package netadapter

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/network"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
)

// The limits of a host, as [Node.HostRefused] names them.
const (
	limitConnections = "connections"
	limitHandshakes  = "handshakes"
	limitPerIP       = "connections per IP"
	limitRate        = "connection rate"
	limitPerPeer     = "connections per peer"
	limitStreams     = "streams"
	limitMemory      = "memory"
	limitFiles       = "open files"
)

// NewResourceManager is [rcmgr.NewResourceManager], except that the nodes on its host hear of all
// that it refuses. They count that in their status and metrics, and log it. go-libp2p's own tells
// nobody, so with that a node sees only what is refused to its own requests.
//
// [rcmgr.GetAllowlist] does not know the result. [rcmgr.WithAllowlistedMultiaddrs] works.
func NewResourceManager(limits rcmgr.Limiter, options ...rcmgr.Option) (network.ResourceManager, error) {
	m := &tellingManager{listeners: map[*Adapter]struct{}{}}
	inner, err := rcmgr.NewResourceManager(limits, append(slices.Clip(options), rcmgr.WithTraceReporter(m))...)
	if err != nil {
		return nil, err
	}
	var whole bool
	m.stockManager, whole = inner.(stockManager)
	if !whole {
		return nil, errors.Join(errors.New("go-libp2p's resource manager does not describe itself"), inner.Close())
	}
	return m, nil
}

// stockManager is all that go-libp2p's resource manager offers.
type stockManager interface {
	network.ResourceManager
	rcmgr.ResourceManagerState
	connmgr.GetConnLimiter
}

// tellingManager tells the open adapters of its host what it refuses.
type tellingManager struct {
	stockManager

	mu        sync.Mutex
	listeners map[*Adapter]struct{}
}

// OpenConnection is the only place that sees the limits for one IP address.
func (m *tellingManager) OpenConnection(dir network.Direction, usesFD bool, remote ma.Multiaddr) (network.ConnManagementScope, error) {
	scope, err := m.stockManager.OpenConnection(dir, usesFD, remote)
	if limit := limitBehind(err); limit != "" {
		m.tell(limit, remote)
	}
	return scope, err
}

// ConsumeEvent implements [rcmgr.TraceReporter], and sees the other limits.
func (m *tellingManager) ConsumeEvent(ev rcmgr.TraceEvt) {
	switch {
	case ev.Type == rcmgr.TraceBlockAddStreamEvt:
		m.tell(limitStreams, nil)
	case ev.Type == rcmgr.TraceBlockAddConnEvt && strings.HasPrefix(ev.Name, "peer:"):
		m.tell(limitPerPeer, nil)
	case ev.Type == rcmgr.TraceBlockReserveMemoryEvt && ev.Priority >= network.ReservationPriorityMedium:
		m.tell(limitMemory, nil) // a lesser priority only asks for a larger buffer
	}
}

func (m *tellingManager) tell(limit string, remote ma.Multiaddr) {
	m.mu.Lock()
	listeners := slices.Collect(maps.Keys(m.listeners))
	m.mu.Unlock()
	for _, a := range listeners {
		a.node.HostRefused(limit, remote)
	}
}

// hearRefusals begins or ends the reports of a host that makes them.
func (a *Adapter) hearRefusals(on bool) {
	m, tells := a.host.Network().ResourceManager().(*tellingManager)
	if !tells || a.node.HostRefused == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if on {
		m.listeners[a] = struct{}{}
	} else {
		delete(m.listeners, a)
	}
}

// noteRefusal reports the limit that one of our sends has met, unless the host has.
func (a *Adapter) noteRefusal(err error) {
	_, told := a.host.Network().ResourceManager().(*tellingManager)
	if a.node.HostRefused == nil || (told && !errors.Is(err, errHostFull)) {
		return
	}
	attempts := []swarm.TransportError{{Cause: err}}
	if dial := (*swarm.DialError)(nil); errors.As(err, &dial) && len(dial.DialErrors) > 0 {
		attempts = dial.DialErrors
	}
	for _, attempt := range attempts {
		if limit := limitBehind(attempt.Cause); limit != "" {
			a.node.HostRefused(limit, attempt.Address)
			return
		}
	}
}

// limitBehind names the resource manager's limit that has caused an error, if one has. Only the
// text tells them apart, and a test holds it.
func limitBehind(err error) string {
	if err == nil {
		return ""
	}
	switch text := err.Error(); {
	case text == "rate limit exceeded":
		return limitRate
	case strings.HasPrefix(text, "connections per ip limit exceeded"):
		return limitPerIP
	case !errors.Is(err, network.ErrResourceLimitExceeded):
		return ""
	case errors.As(err, new(*rcmgr.ErrMemoryLimitExceeded)):
		return limitMemory
	case strings.Contains(text, "file descriptor"):
		return limitFiles
	case strings.Contains(text, "stream: "):
		return limitStreams
	case strings.Contains(text, "peer:"):
		return limitPerPeer
	case strings.Contains(text, "transient:"):
		return limitHandshakes
	default:
		return limitConnections
	}
}

// allowlist is nil if the host has none.
func (a *Adapter) allowlist() *rcmgr.Allowlist {
	manager := a.host.Network().ResourceManager()
	if telling, ok := manager.(*tellingManager); ok {
		manager = telling.stockManager
	}
	return rcmgr.GetAllowlist(manager)
}

// HostCrowded reports whether the resource manager has no room for a connection that another opens.
func (a *Adapter) HostCrowded() (crowded bool) {
	_ = a.host.Network().ResourceManager().ViewSystem(withLimit[network.ResourceScope](func(limit rcmgr.Limit, open network.ScopeStat) {
		crowded = open.NumConnsInbound >= limit.GetConnLimit(network.DirInbound) || open.NumConnsInbound+open.NumConnsOutbound >= limit.GetConnTotalLimit()
	}))
	return crowded
}
