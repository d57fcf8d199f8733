package coord

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Server is what the node's cache says of a server.
type Server struct {
	Peer peer.AddrInfo
	// Answered is when it last answered us, to the second, and RoundTrip how long that took.
	// Both are zero if we know of it from others alone, who may have made it up.
	Answered  time.Time
	RoundTrip time.Duration
}

// KnownServers lists the servers in the node's cache that are not known to be dead, in the
// order of their keys. With [WithOneHop], once Status.Coverage is 1, that is the swarm as of the
// last survey, and the newcomers that replies have named since.
func (c *Coordinator) KnownServers() []Server { return c.known(kadt.Key{}, c.config.CacheEntries) }

// KnownClosest is [Coordinator.GetClosestPeers] from the cache alone. It sends no request, and so
// is only as right as the cache is complete and fresh.
func (c *Coordinator) KnownClosest(key string) []Server {
	return c.known(kadt.KeyOf(key), c.config.BucketSize)
}

func (c *Coordinator) known(key kadt.Key, n int) (servers []Server) {
	known, _ := inspect(c, func(now kadt.Time, inner *core.Core) []kadt.Server { return inner.Known(now, key, n) })
	for _, s := range known {
		server := Server{Peer: s.Peer.Info()}
		if s.Answered != 0 {
			server.Answered, server.RoundTrip = time.Unix(0, int64(s.Answered)), s.RoundTrip
		}
		servers = append(servers, server)
	}
	return servers
}
