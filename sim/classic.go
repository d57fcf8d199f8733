package sim

import (
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// classicConfig makes the core keep its table as go-libp2p-kad-dht does. That has no spare peers and
// no cache. Its lookups drop their slow dials when they end, so those evict nobody. Every ten minutes
// it pings the peers that have not answered for 43, which it derives from its α and k.
//
// Of the world's settings it takes only those that a whole swarm has to share.
func classicConfig(world *kadt.Config) kadt.Config {
	c := kadt.DefaultConfig()
	c.BucketSize, c.ValueLifetime, c.ProviderLifetime = world.BucketSize, world.ValueLifetime, world.ProviderLifetime
	c.AddressLifetime, c.RepublishInterval = world.AddressLifetime, world.RepublishInterval
	c.BucketSpares, c.CacheEntries, c.RegionDefence = 0, 0, false
	c.ProbeAfter, c.OnlyProbesEvict, c.AlwaysRefresh = 43*time.Minute, true, true
	return c
}
