package node

import (
	"math"
	"net/netip"
	"time"

	"github.com/libp2p/go-libp2p"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/x/rate"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/memory"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

// The range of [Limits.Connections].
const (
	FewestConnections = 16
	MostConnections   = 30_000
)

// Limits are those of a host. go-libp2p's own suit a program that talks to a few peers for long.
// A DHT server talks to many, briefly.
type Limits struct {
	// Connections bounds all of them. An eighth is kept for the node's own dials.
	Connections int
	// PerIP bounds the connections with one IPv4 address or IPv6 /56, and Rate the new ones in a second.
	// A /48 gets eight times both. Zero is no limit, and loopback has none.
	PerIP int
	Rate  float64
}

// DefaultLimits goes by the machine, and by who can reach the swarm.
func DefaultLimits(scope kadt.Scope, hasKey bool) Limits {
	const memoryEach, least, most = 2 << 20, 256, 8192
	byMemory := int(min(max(memory.Limit()/memoryEach, least), most))
	l := Limits{Connections: max(min(byMemory, openFiles()/2), FewestConnections)}
	switch {
	case hasKey, scope == kadt.ScopeLocal:
	case scope == kadt.ScopePublic:
		l.PerIP, l.Rate = 64, 10
	default:
		l.PerIP, l.Rate = 256, 50
	}
	return l
}

// apply is a [libp2p.Option].
func (l Limits) apply(cfg *libp2p.Config) error {
	// The node sheds idle clients from two thirds on. The connection manager is for those who are none.
	trimmer, err := connmgr.NewConnManager(l.Connections*5/8, l.Connections*3/4)
	if err != nil {
		return err
	}
	manager, err := netadapter.NewResourceManager(rcmgr.NewFixedLimiter(l.scopes()), l.perIP()...)
	if err != nil {
		return err
	}
	return cfg.Apply(libp2p.ConnectionManager(trimmer), libp2p.ResourceManager(manager))
}

// scopes are go-libp2p's limits with a MiB of buffers for each connection, and with room for all of those to be in use.
func (l Limits) scopes() rcmgr.ConcreteLimitConfig {
	scaling := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&scaling)
	all := rcmgr.LimitVal(l.Connections)
	handshakes := min(max(all/4, 128), all)
	return rcmgr.PartialLimitConfig{
		System: rcmgr.ResourceLimits{
			Conns: all, ConnsInbound: all - all/8, ConnsOutbound: all,
			FD: rcmgr.LimitVal(openFiles() * 3 / 4), // the store and the HTTP port need the rest
		},
		Transient:       rcmgr.ResourceLimits{Conns: handshakes, ConnsInbound: handshakes - handshakes/8, ConnsOutbound: handshakes, FD: handshakes},
		ProtocolDefault: rcmgr.ResourceLimits{StreamsInbound: 512 + all/2, Streams: 2048 + all},
	}.Build(scaling.Scale(int64(l.Connections)<<20, openFiles()/2))
}

func (l Limits) perIP() []rcmgr.Option {
	const site = 8 // a /48 counts as so many addresses
	v4, v6 := []rcmgr.ConnLimitPerSubnet{}, []rcmgr.ConnLimitPerSubnet{}
	if l.PerIP > 0 {
		v4 = append(v4, rcmgr.ConnLimitPerSubnet{PrefixLength: 32, ConnCount: l.PerIP})
		v6 = append(v6, rcmgr.ConnLimitPerSubnet{PrefixLength: 56, ConnCount: l.PerIP}, rcmgr.ConnLimitPerSubnet{PrefixLength: 48, ConnCount: site * l.PerIP})
	}
	rates := &rate.Limiter{}
	if l.Rate > 0 {
		const burstSeconds = 20
		over := func(prefix int, perSecond float64) rate.SubnetLimit {
			return rate.SubnetLimit{PrefixLength: prefix, Limit: rate.Limit{RPS: perSecond, Burst: int(math.Ceil(burstSeconds * perSecond))}}
		}
		rates.SubnetRateLimiter.IPv4SubnetLimits = []rate.SubnetLimit{over(32, l.Rate)}
		rates.SubnetRateLimiter.IPv6SubnetLimits = []rate.SubnetLimit{over(56, l.Rate), over(48, site*l.Rate)}
		rates.SubnetRateLimiter.GracePeriod = time.Minute
		rates.NetworkPrefixLimits = []rate.PrefixLimit{{Prefix: netip.MustParsePrefix("127.0.0.0/8")}, {Prefix: netip.MustParsePrefix("::1/128")}}
	}
	return []rcmgr.Option{rcmgr.WithLimitPerSubnet(v4, v6), rcmgr.WithConnRateLimiters(rates)}
}
