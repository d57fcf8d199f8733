package sim_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

func allKinds() []string {
	return []string{
		sim.Partition, sim.Outage, sim.Restart, sim.OneWay, sim.Cut, sim.Lossy, sim.Move, sim.NAT, sim.ManyAddresses, sim.SharedIP, sim.HostFull,
		sim.Crash, sim.Wipe, sim.ClockStop, sim.Leave, sim.Grow, sim.Freeze, sim.ClockLeap, sim.SlowDisk, sim.FullDisk, sim.Foreign, sim.Earlier,
	}
}

// fitted clears the fields that a fault's kind does not take.
func fitted(f sim.Fault) sim.Fault {
	if f.Kind != sim.ClockLeap && f.Kind != sim.SlowDisk {
		f.By = 0
	}
	if f.Kind == sim.Move || f.Kind == sim.Leave || f.Kind == sim.Grow {
		f.For = 0
	}
	return f
}

func TestEachKindOfFaultMakesAScenarioOfItsOwn(t *testing.T) {
	t.Parallel()
	seen := map[string]string{}
	for _, kind := range append(allKinds(), "") {
		hash := play(t, "ideal", func(s *sim.Scenario) {
			s.Nodes, s.ConnectionLimit, s.Duration, s.Lookups, s.Reads, s.ValueSize, s.KeptKeys = 30, 20, 4*time.Minute, 30, 30, 10, 5
			if kind != "" {
				s.Faults = []sim.Fault{fitted(sim.Fault{Kind: kind, For: 2 * time.Minute, Share: 0.5, By: 2 * time.Minute})}
			}
		}).TraceHash
		require.NotContains(t, seen, hash, "%q runs as %q does", kind, seen[hash])
		seen[hash] = kind
	}
}

func TestEveryFaultRunsAlikeOnAnyNumberOfCores(t *testing.T) {
	t.Parallel()
	on := func(cores int) string {
		return play(t, "ideal", func(s *sim.Scenario) {
			s.Cores, s.ConnectionLimit, s.Duration, s.Lookups, s.Reads = cores, 100, time.Minute, 50, 20
			for i, kind := range allKinds() {
				s.Faults = append(s.Faults, fitted(sim.Fault{Kind: kind, At: time.Duration(i) * time.Second, For: 20 * time.Second, Share: 0.01, By: time.Second}))
			}
		}).TraceHash
	}
	require.Equal(t, on(1), on(2))
}

func TestAFaultCanSpareAllButTheBootstrapServers(t *testing.T) {
	r := play(t, "ideal", func(s *sim.Scenario) {
		s.Nodes, s.Duration, s.Lookups = 20, 30*time.Minute, 0
		s.Faults = []sim.Fault{{Kind: sim.Leave, Share: 1, Bootstrap: true}}
	})
	require.EqualValues(t, 15, r.Timeline[29].TableSize)
}

func TestACrashLosesTheProviderRecordsOfItsLastSecondAndNoValue(t *testing.T) {
	net := network(t, 1)
	server, writer := net.Nodes()[0], add(t, net, aClient)
	writer.Provide(sim.Key(0))
	net.Advance(2 * time.Second)
	put(t, writer, "/v/key", "v1")
	require.NoError(t, writer.Provide(sim.Key(1)).Result.Err)
	strike(t, net, sim.Fault{Kind: sim.Crash, For: time.Second}, server)
	net.Advance(time.Second)
	require.Equal(t, []int{1, 0}, []int{len(server.Providers(sim.Key(0))), len(server.Providers(sim.Key(1)))})
	require.NotNil(t, server.Value("/v/key"))
}

func TestOnAOneWayLinkAWriteTakesEffectAndFails(t *testing.T) {
	net := network(t, 1)
	writer := add(t, net, aClient)
	net.Advance(time.Minute)
	strike(t, net, sim.Fault{Kind: sim.OneWay}, writer)
	require.ErrorIs(t, writer.PutValue("/v/key", []byte("v1")).Result.Err, kadt.ErrNoPeers)
	require.NotNil(t, net.Nodes()[0].Value("/v/key"))
}

func TestABadFaultIsRefusedWithItsField(t *testing.T) {
	for want, f := range map[string]sim.Fault{
		"Faults[0].By is missing": {Kind: sim.ClockLeap}, "Faults[0].By is 0s": {Kind: sim.SlowDisk},
		"Faults[0].For is 0s": {Kind: sim.Freeze}, "ConnectionLimit is missing": {Kind: sim.HostFull},
	} {
		f.Share = 1
		require.ErrorContains(t, scenario("ideal", func(s *sim.Scenario) { s.Faults = []sim.Fault{f} }).Validate(), want)
	}
}

func TestTheLongerOfTwoFaultsLasts(t *testing.T) {
	net := network(t, 5, unrankedValues)
	node := net.Nodes()[4]
	strike(t, net, sim.Fault{Kind: sim.Outage, For: time.Minute}, node)
	strike(t, net, sim.Fault{Kind: sim.Outage, For: time.Hour}, node)
	net.Advance(10 * time.Minute)
	require.ErrorIs(t, node.PutValue("/u/key", []byte("value")).Finish().Result.Err, kadt.ErrNoPeers)
}

func TestAFaultTakesNoFieldThatItWouldIgnore(t *testing.T) {
	for field, f := range map[string]sim.Fault{
		"For": {Kind: sim.Leave, For: time.Minute}, "By": {Kind: sim.Crash, By: time.Second}, "Bootstrap": {Kind: sim.Grow, Bootstrap: true},
	} {
		s := sim.Scenarios()[0]
		f.Share = 0.5
		s.Faults = []sim.Fault{f}
		require.ErrorContains(t, s.Validate(), field+" is set")
	}
}

func TestARunEndsAlthoughItsCallersAreFrozen(t *testing.T) {
	s := sim.Scenarios()[0]
	s.Nodes, s.Duration, s.Lookups, s.MinRecall = 50, time.Minute, 2000, 0
	s.Faults = []sim.Fault{{Kind: sim.Freeze, At: 30 * time.Second, For: time.Hour, Share: 0.3}}
	_, err := sim.Run(t.Context(), s)
	require.NoError(t, err)
}
