package world

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// Plan is all that decides a world. Any of its steps can be left out.
type Plan struct {
	Seed   uint64
	Swarm  kadt.Swarm
	Config kadt.Config
	// Servers and Clients start one after another, and join through the first Bootstrappers.
	Servers, Clients, Bootstrappers int
	// RoundTrip is the longest between two nodes.
	RoundTrip time.Duration
	// Connections is how many each host allows, or zero for no limit.
	Connections int
	// Traits has, by kind of fault, the share of nodes that have it from their start.
	Traits map[string]float64
	// Attack comes with backdrop further servers, which make no calls and do no upkeep.
	Attack sim.Attack
	Steps  []Step
}

// backdrop is the size of a swarm that is large enough to attack.
const backdrop = 150

// Step is a fault of package sim, a call, or Calm.
type Step struct {
	// After counts from the step before.
	After time.Duration
	Do    string
	// Who, Share and Seed choose the nodes: one at least. For a call Who is always Anybody.
	Who   string  `json:",omitempty"`
	Share float64 `json:",omitempty"`
	Seed  uint64
	// Key numbers the key of a call, or the one around which a fault strikes.
	Key int

	// For and By are those of a fault. With Moved, a node that goes down returns at another address.
	For, By time.Duration `json:",omitempty"`
	Moved   bool          `json:",omitempty"`

	// Callers is how many nodes make a call at once, and Count is its count or its quorum.
	Callers, Count int           `json:",omitempty"`
	Deadline       time.Duration `json:",omitempty"`
	// Whole waits for all of a write. Outdated writes a version that ranks below the last. Again
	// has the last version's writer repeat it.
	Whole, Outdated, Again bool `json:",omitempty"`
	// Lifetime is that of a PutValue.
	Lifetime time.Duration `json:",omitempty"`
}

// Calm waits until the swarm must be whole, and then tries all that is promised of that.
const Calm = "calm"

// The calls.
const (
	Closest           = "GetClosestPeers"
	FindPeer          = "FindPeer"
	Put               = "PutValue"
	Get               = "GetValue"
	Provide           = "Provide"
	ProvideMany       = "ProvideMany"
	FindProviders     = "FindProviders"
	StartProviding    = "StartProviding"
	StopProviding     = "StopProviding"
	StartRepublishing = "StartRepublishing"
	StopRepublishing  = "StopRepublishing"
	HandOver          = "HandOver"
	WaitJoined        = "WaitJoined"
	Withdraw          = "Withdraw"
	WatchValue        = "WatchValue"
	WatchProviders    = "WatchProviders"
)

// Whom a fault strikes.
const (
	Anybody       = "anybody"
	Neighbours    = "neighbours" // the servers closest to the step's key
	Newest        = "newest"
	Oldest        = "oldest" // but for the bootstrap peers
	Bootstrappers = "bootstrappers"
)

// The namespaces of values. The validator of the first ranks versions, and that of the second does not.
const (
	ranked   = "v"
	unranked = "u"
)

// valueKey returns the i-th key of a value. Most are unranked, since their order is ours to keep.
func valueKey(i int) string {
	if i%3 == 2 {
		return fmt.Sprintf("/%s/%d", ranked, i)
	}
	return fmt.Sprintf("/%s/%d", unranked, i)
}

func isRanked(key string) bool { return strings.HasPrefix(key, "/"+ranked+"/") }

// settle is how long after the last trouble the swarm is whole.
func (p *Plan) settle() time.Duration { return 3*p.Config.RefreshInterval + 15*time.Minute }

// providerLife is how long today's servers keep a provider record.
func (p *Plan) providerLife() time.Duration {
	return cmp.Or(p.Config.AnnouncementLifetime, p.Config.ProviderLifetime)
}

// hasDefaultLimits reports whether nothing on a node's side slows its calls down.
func (p *Plan) hasDefaultLimits() bool {
	c, d := &p.Config, kadt.DefaultConfig()
	roomy := p.Connections == 0 || p.Connections >= stockConnections
	return roomy && c.Alpha == d.Alpha && c.Paths == d.Paths && c.MaxInFlight == d.MaxInFlight && c.DialsPerSecond == d.DialsPerSecond
}

// stockConnections is the limit of a host on 2 GiB.
const stockConnections = 160
