package experiment

import (
	"time"

	"github.com/kadenza-dht/kadenza/sim"
)

// What the parts of a world hold, in bytes. They are measured.
const (
	nodeBytes = 340
	// Without upkeep a core has only answered, or has made a call.
	idleCoreBytes, callerBytes = 50 << 10, 170 << 10
	// With upkeep it has connections, and one of Kadenza's has a cache, which fills over some hours.
	coreBytes, cachedServerBytes         = 85 << 10, 48
	serversCachedPerMinute               = 70
	callBytes, keptKeyBytes, recordBytes = 200, 20 * 500, 20 * 1000
	// maxIdleCores is how many cores a world without upkeep holds that have only answered.
	maxIdleCores = 20_000
)

// Memory estimates the bytes that a run holds at its end.
func Memory(s *sim.Scenario) uint64 {
	servers := float64(s.Nodes)
	running, calls := servers/(1-s.Undialable)+float64(s.Clients), float64(s.Lookups+s.Reads+s.Records)
	bytes := nodeBytes*(servers/(1-max(s.StaleNear, s.Undialable))+float64(s.Clients)) + callBytes*calls +
		keptKeyBytes*float64(s.KeptKeys) + float64(s.Records)*float64(recordBytes+s.Config.BucketSize*s.ValueSize)
	if s.NoUpkeep && !s.Join {
		return uint64(bytes + idleCoreBytes*min(running, maxIdleCores) + callerBytes*min(running, calls))
	}
	cached := min(servers, float64(s.Config.CacheEntries))
	if !s.Config.OneHop {
		cached = min(cached, 500+serversCachedPerMinute*float64(min(s.Duration, 150*time.Minute)/time.Minute))
	}
	return uint64(bytes + coreBytes*running + cachedServerBytes*cached*(servers*(1-s.Classic)+float64(s.Clients)))
}
