package world

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// Scale bounds the worlds that are drawn.
type Scale struct {
	// Nodes bounds the swarm, also after growth.
	Nodes int
	// NodeHours bounds the nodes times the longest pause or fault, which is what a world costs.
	NodeHours float64
	// Without lists the kinds of fault that the stage cannot play. Attacks says that it has attackers.
	Without []string
	// Common has the lasting kinds that half of the nodes of every world have from their start.
	Common  []string
	Attacks bool
	// Cramped is the share of worlds that have nothing wrong but too few connections.
	Cramped float64
}

const day = 24 * time.Hour

type drawing struct {
	*rand.Rand
	Plan
	scale Scale
	// faults and calls are the kinds that this world has. Leaving whole kinds out gives the others their turn.
	faults, calls []string
	keys          int
	// nodes follows the growth of the swarm.
	nodes int
	// unrest is the share of steps that are faults.
	unrest float64
	// gentle has each fault strike one node, for good.
	gentle bool
}

func oneOf[T any](d *drawing, choices ...T) T { return choices[d.IntN(len(choices))] }

func (d *drawing) chance(p float64) bool { return d.Float64() < p }

func (d *drawing) someOf(kinds []string, share float64) []string {
	return slices.DeleteFunc(slices.Clone(kinds), func(kind string) bool { return !d.chance(share) || slices.Contains(d.scale.Without, kind) })
}

// Faults returns the kinds that a plan may have.
func Faults() []string {
	return []string{
		sim.Restart, sim.Crash, sim.Wipe, sim.Leave, sim.Grow, sim.Freeze, sim.Move,
		sim.Partition, sim.OneWay, sim.Cut, sim.Lossy, sim.Outage, sim.NAT, sim.ManyAddresses,
		sim.ClockLeap, sim.ClockStop, sim.SlowDisk, sim.FullDisk, sim.HostFull, sim.SharedIP, sim.Foreign, sim.Earlier, sim.Pause, sim.Demote,
	}
}

func calls() []string {
	return []string{
		Closest, FindPeer, Put, Put, Put, Get, Get, Provide, Provide, ProvideMany, FindProviders, FindProviders,
		StartProviding, StopProviding, StartRepublishing, StopRepublishing, HandOver, WaitJoined,
	}
}

// Draw returns the plan of a seed.
func Draw(seed uint64, scale Scale) Plan {
	d := &drawing{Rand: rand.New(rand.NewPCG(seed, 0)), scale: scale}
	d.Seed, d.keys = seed, oneOf(d, 1, 1, 2, 3, 6)
	d.drawSwarm()
	d.drawConfig()
	d.faults = d.someOf(Faults(), oneOf(d, 0.05, 0.1, 0.2, 0.6))
	// Most faults need servers that come and go before they do any harm.
	d.faults = append(d.faults, d.someOf([]string{sim.Grow, sim.Leave, sim.Crash}, 0.4)...)
	d.calls = append(d.someOf(calls(), oneOf(d, 0.3, 1)), oneOf(d, Put, Provide))
	if scale.Attacks && d.chance(0.06) {
		d.drawAttack()
	}
	d.unrest = oneOf(d, 0.05, 0.15, 0.3, 0.3)
	if d.Attack.Kind == "" && d.chance(0.03) {
		d.drawFleet()
	}
	if d.chance(scale.Cramped) {
		d.drawCramped()
	}
	if seed%100 == 0 && d.Attack.Kind == "" && scale.Nodes >= 20 {
		d.drawBoom()
	}
	d.drawTraits()
	for range oneOf(d, 10, 20, 40, 60) {
		d.Steps = append(d.Steps, d.step())
	}
	d.Steps = append(d.Steps, Step{Do: Calm, Seed: d.Uint64()})
	if d.Attack.Kind == "" && d.chance(0.5) {
		d.drawDirectory()
	}
	return d.Plan
}

func (d *drawing) drawSwarm() {
	// Small swarms have the most corners, and cost the least.
	most := oneOf(d, 3, 4, 6, 6, 8, 12, 16, 30)
	if d.chance(0.02) {
		most = oneOf(d, 60, 60, 60, 60, 200)
	}
	most = min(most, d.scale.Nodes)
	d.nodes = max(most-d.IntN(most/2+1), 2)
	d.Clients = d.IntN(min(d.nodes, 3))
	d.Servers = d.nodes - d.Clients
	d.Bootstrappers = min(oneOf(d, 1, 1, 2, 4), d.Servers)
	d.Swarm = oneOf(d, kadt.Private("/world/kad/1.0.0"), kadt.Private("/world/kad/1.0.0"), kadt.LAN(), kadt.Amino())
	d.RoundTrip = oneOf(d, 500*time.Microsecond, 50*time.Millisecond, 300*time.Millisecond)
	d.Connections = oneOf(d, 0, 0, stockConnections, stockConnections, 40, 12)
}

func (d *drawing) drawConfig() {
	c := kadt.DefaultConfig()
	c.BucketSize = oneOf(d, 4, 5, 8, 20, 20)
	c.Quorum = c.BucketSize * 4 / 5
	c.CacheEntries = oneOf(d, c.CacheEntries, c.CacheEntries, c.CacheEntries, 6, 0)
	c.OneHop = c.CacheEntries > 0 && d.chance(0.15)
	if d.chance(0.2) {
		c.Alpha, c.Paths = oneOf(d, 1, 3, 10), oneOf(d, 1, 1, 3)
		c.MaxInFlight, c.MaxInFlightPerPeer, c.DialsPerSecond = oneOf(d, 7, 100), oneOf(d, 1, 8), oneOf(d, 5, 100)
	}
	if d.chance(0.1) {
		c.WriteQuorum = 1 + d.IntN(c.BucketSize)
	}
	if d.chance(0.2) {
		c.RefreshInterval, c.ProbeAfter = 4*time.Minute, 2*time.Minute
	}
	if d.chance(0.3) {
		c.ValueLifetime, c.ProviderLifetime, c.AddressLifetime, c.RepublishInterval = 3*time.Hour, 3*time.Hour, 90*time.Minute, time.Hour
	}
	c.AlwaysRefresh = d.chance(0.1)
	d.Config = c
}

// drawFleet makes a swarm with the default settings, in which a server dies now and then and nothing
// else goes wrong. That is the common case, and has the strictest promises.
func (d *drawing) drawFleet() {
	d.Config, d.Connections = kadt.DefaultConfig(), stockConnections
	d.Servers = min(12+d.IntN(20), d.scale.Nodes-d.Clients)
	d.nodes, d.faults, d.unrest, d.keys, d.gentle = d.Servers+d.Clients, []string{sim.Crash}, 0.1, 1, true
	d.calls = append(d.calls, Provide, FindProviders, FindProviders, FindProviders)
}

// drawBoom begins with two servers that keep keys, and grows tenfold.
func (d *drawing) drawBoom() {
	d.Servers, d.Bootstrappers, d.nodes = 2, 1, 20+d.Clients
	d.Config.BucketSize, d.Config.Quorum, d.Config.WriteQuorum = 4, 3, 0
	d.Steps = append(d.Steps,
		Step{Do: StartProviding, Count: 3, Callers: 2 + d.Clients, Seed: d.Uint64()},
		Step{Do: sim.Grow, Count: 18, After: time.Minute, Seed: d.Uint64()},
		Step{Do: Calm, Seed: d.Uint64()})
}

// drawCramped makes a swarm whose nodes keep closing connections, while their applications find peers.
func (d *drawing) drawCramped() {
	d.Servers, d.nodes, d.Connections, d.faults = d.scale.Nodes-d.Clients, d.scale.Nodes, 12, nil
	d.calls = append(d.calls, FindPeer, FindPeer, FindPeer, FindPeer, Provide, Closest)
}

// drawAttack keeps to the attacks and the swarms for which docs/security.md promises a defence.
func (d *drawing) drawAttack() {
	d.Swarm, d.Config, d.RoundTrip, d.keys = kadt.Amino(), kadt.DefaultConfig(), 50*time.Millisecond, 1
	d.Config.BucketSize, d.Config.Alpha, d.Config.Quorum = 10, 5, 8
	d.Servers, d.Clients, d.Bootstrappers, d.nodes = 2+d.IntN(3), d.IntN(2), 0, 5
	d.Connections = oneOf(d, 0, 40, 40, stockConnections)
	d.calls = append(d.calls, Provide, Provide, FindProviders, FindProviders)
	if d.chance(0.8) {
		d.faults = nil
	}
	d.Attack = sim.Attack{Kind: sim.Censor, Keys: 1, Identities: oneOf(d, 1, 21) + d.IntN(20), FalseProviders: oneOf(d, 0, 1, 20)}
	switch oneOf(d, sim.Censor, sim.Censor, sim.Censor, sim.Flood, sim.Eclipse, sim.Misroute) {
	case sim.Flood:
		d.Attack.Kind, d.Attack.Share, d.Attack.Spread = sim.Flood, 0.007, d.chance(0.5)
	case sim.Eclipse:
		d.Attack = sim.Attack{Kind: sim.Eclipse, Identities: 60, Subnets: 1 + d.IntN(5)}
	case sim.Misroute:
		d.Attack, d.Config.Paths = sim.Attack{Kind: sim.Misroute, Share: 0.2}, 4
	}
}

// drawDirectory has the swarm used as a directory: some nodes watch, others withdraw, and records are short-lived.
func (d *drawing) drawDirectory() {
	insert := func(before int, s Step) {
		s.Seed, s.Callers = d.Uint64(), max(s.Callers, 1)
		d.Steps = slices.Insert(d.Steps, before, s)
	}
	if d.chance(0.2) {
		d.Config.AnnouncementLifetime = 30 * time.Minute
	}
	short := d.chance(0.3)
	for i := len(d.Steps) - 2; i >= 0; i-- {
		switch s := &d.Steps[i]; {
		case s.Do == Put && short && d.chance(0.5):
			s.Lifetime = oneOf(d, 5*time.Minute, time.Hour)
		case slices.Contains([]string{Provide, ProvideMany, StartProviding}, s.Do) && d.chance(0.5):
			// The same seed picks the same callers, unless some have come or gone.
			back := Step{Do: oneOf(d, Withdraw, Withdraw, StopProviding), Key: s.Key, Count: s.Count, Callers: s.Callers, Seed: s.Seed}
			back.After = oneOf(d, 0, d.RoundTrip, 3*d.RoundTrip, time.Second, time.Minute)
			again, at := *s, min(i+oneOf(d, 1, 1, 3, 10), len(d.Steps)-1)
			d.Steps = slices.Insert(d.Steps, at, back)
			if d.chance(0.3) {
				again.After = oneOf(d, 0, 3*d.RoundTrip, 10*time.Second)
				d.Steps = slices.Insert(d.Steps, at+1, again)
			}
		}
	}
	for range oneOf(d, 1, 2, 4) {
		insert(d.IntN(len(d.Steps)/oneOf(d, 1, 4)), Step{Do: oneOf(d, WatchValue, WatchProviders), Key: d.IntN(d.keys)})
	}
	d.Steps = append(d.Steps, Step{Do: FindProviders, Callers: 1, After: oneOf(d, 20*d.RoundTrip+2*time.Second, 3*time.Minute), Seed: d.Uint64()})
}

func (d *drawing) drawTraits() {
	d.Traits = map[string]float64{}
	for _, kind := range []string{sim.NAT, sim.ManyAddresses, sim.ClockLeap, sim.Foreign, sim.Earlier} {
		if slices.Contains(d.faults, kind) && d.chance(0.5) {
			d.Traits[kind] = oneOf(d, 0.2, 0.5, 0.85)
		}
	}
	for _, kind := range d.scale.Common {
		d.Traits[kind] = 0.5
	}
}

func (d *drawing) step() Step {
	s := Step{Seed: d.Uint64(), Key: d.IntN(d.keys)}
	s.After = oneOf(d, 0, d.RoundTrip, 3*d.RoundTrip, time.Second, 10*time.Second, 10*time.Second, time.Minute)
	if d.chance(0.06) {
		s.After = d.longTime()
	}
	switch {
	case d.chance(0.015) && d.nodes <= 16:
		s.Do = Calm
	case len(d.faults) > 0 && d.chance(d.unrest):
		d.drawFault(&s)
	default:
		d.drawCall(&s)
	}
	return s
}

// longTime is between a second and what the world can afford, evenly on a logarithmic scale.
func (d *drawing) longTime() time.Duration {
	most := d.scale.NodeHours * float64(time.Hour) / float64(d.nodes)
	if d.nodes <= 4 && d.chance(0.2) {
		most *= 10 // so few servers have little upkeep
	}
	most = min(most, float64(3*day))
	least := oneOf(d, float64(time.Second), min(float64(time.Minute), most))
	return time.Duration(least * math.Pow(most/least, d.Float64())).Round(time.Second)
}

func (d *drawing) drawFault(s *Step) {
	s.Do, s.For = oneOf(d, d.faults...), d.longTime()
	s.Who = oneOf(d, Anybody, Anybody, Anybody, Neighbours, Neighbours, Newest, Oldest, Bootstrappers)
	s.Share = oneOf(d, 0, 0, 0.1, 0.1, 0.25, 0.5, 0.5, 0.8)
	switch s.Do {
	case sim.Grow:
		s.Share = oneOf(d, 0.1, 0.5, 1.5, 1.5, 5)
		most := min(d.scale.Nodes, max(oneOf(d, 16, 16, 16, 24, 24, 60), d.Servers+d.Clients))
		s.Count = max(min(int(math.Ceil(s.Share*float64(d.nodes))), most-d.nodes), 0)
		s.For, s.Share, s.Who = 0, 0, ""
		d.nodes += s.Count
	case sim.Leave, sim.Move, sim.Foreign, sim.Earlier:
		s.For = 0
	case sim.Crash, sim.Wipe, sim.Restart:
		s.Moved = d.chance(0.2)
		if s.Do == sim.Crash && d.chance(0.5) {
			s.For = 0
		}
	case sim.ClockLeap:
		s.By, s.For = d.leap(), oneOf(d, 0, s.For)
	case sim.NAT, sim.ManyAddresses:
		s.For = oneOf(d, 0, s.For)
	case sim.SlowDisk:
		s.By = oneOf(d, 50*time.Millisecond, time.Second, 15*time.Second)
	}
	if d.gentle {
		s.Who, s.Share, s.For, s.Moved = Anybody, 0, 0, false
	}
}

func (d *drawing) leap() time.Duration { return leap(d.Rand) }

func leap(random *rand.Rand) time.Duration {
	leaps := []time.Duration{2 * time.Second, 30 * time.Second, 5 * time.Minute, time.Hour}
	return leaps[random.IntN(len(leaps))] * time.Duration(1-2*random.IntN(2))
}

func (d *drawing) drawCall(s *Step) {
	s.Do, s.Callers = oneOf(d, d.calls...), oneOf(d, 1, 1, 1, 3)
	if d.chance(0.15) || s.Do == WaitJoined {
		s.Deadline = oneOf(d, d.RoundTrip/2, 2*d.RoundTrip, 5*d.RoundTrip, time.Second, 20*time.Second)
	}
	switch s.Do {
	case Put, StartRepublishing:
		s.Whole, s.Outdated, s.Again = d.chance(0.2), d.chance(0.1), s.Do == Put && d.chance(0.15)
	case Provide:
		s.Whole, s.Callers = d.chance(0.2), oneOf(d, 1, 3)
	case Get:
		s.Count = oneOf(d, d.Config.Quorum, d.Config.Quorum, 0, 1)
	case FindProviders:
		s.Count = oneOf(d, 0, 1, 2, 3, 20)
	case ProvideMany, StartProviding:
		s.Count = oneOf(d, 1, 3, 20)
	}
}
