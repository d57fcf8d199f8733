package sim

import (
	"errors"
	"fmt"
	"io"
	"time"
)

// Scenario is a world with a workload and a timetable of faults.
type Scenario struct {
	World
	Name string
	// Duration is the virtual time over which the workload is spread.
	Duration time.Duration
	// Lookups is the number of lookups of random keys, by random nodes.
	Lookups int
	// Records is the number of provider records that are published at the start,
	// once. Reads is the number of searches for them, each for ReadCount providers.
	Records, Reads, ReadCount int
	// ValueSize, if set, makes the records values of that many bytes.
	ValueSize int
	// KeptKeys is the number of keys that node 0 begins to keep announcing at the start.
	KeptKeys int
	Faults   []Fault
	// MinRecall and MinFound make the run fail if it falls short of them.
	MinRecall, MinFound float64

	// Journal, if set, is written the journal of node JournalNode. That changes nothing
	// in the run. Node 0 makes the first call of each kind, unless there is an attack on
	// newcomers; those are numbered after the others.
	Journal     io.Writer
	JournalNode int
	// Progress, if set, is called now and then with the share of the run that is
	// done. It has no effect on the run.
	Progress func(done float64)
	// Cores is how many the run may use, which has no effect on it either. With more than one,
	// Validators must be safe for concurrent use. Small worlds, attacks and NoUpkeep use one.
	Cores int
}

// Scenarios returns the built-in scenarios. The first is the default.
func Scenarios() []Scenario {
	base := func(name string, w World) Scenario {
		return Scenario{World: w, Name: name, Duration: 15 * time.Minute, Lookups: 1000, Records: 20, Reads: 200, ReadCount: 1}
	}
	public := Amino()
	// Every server is on a visit. Long ones are rare, but most servers at any moment are on one.
	public.Fringe, public.Classic, public.Undialable, public.Bandwidth = 1, 0.9, 0.09, 100e6
	churn := base("churn", public)
	churn.Turnover, churn.Duration = 0.5, 30*time.Minute

	partition := base("partition", Ideal())
	partition.Duration = 30 * time.Minute
	partition.Faults = []Fault{{Kind: Partition, At: 5 * time.Minute, For: 10 * time.Minute, Share: 0.5}}

	attacked := func(attack Attack, nodes int) Scenario {
		s := base(attack.Kind, Amino())
		s.Attack, s.Nodes, s.Fringe, s.NoUpkeep, s.Lookups, s.ReadCount = attack, nodes, 0, true, 200, 20
		return s
	}
	censor := attacked(Attack{Kind: Censor, Identities: 45, Keys: 5, FalseProviders: 20}, 2000)
	censor.Records = censor.Attack.Keys
	misroute := attacked(Attack{Kind: Misroute, Share: 0.2}, 10_000)
	misroute.Config.Paths = 8
	flood := attacked(Attack{Kind: Flood, Share: 0.02, Identities: 25, Spread: true, Keys: 5, FalseProviders: 20}, 10_000)
	flood.Records = flood.Attack.Keys

	return []Scenario{
		base("amino", public), base("ideal", Ideal()), churn, partition,
		censor, attacked(Attack{Kind: Eclipse, Identities: 500, Subnets: 4}, 2000), misroute, flood,
	}
}

// Validate names every field that is out of range, and what is allowed.
func (s Scenario) Validate() error {
	const many, year = 10_000_000, 365 * 24 * time.Hour
	errs := []error{
		s.World.Validate(), within("Duration", s.Duration, time.Second, year),
		within("Lookups", s.Lookups, 0, many), within("Records", s.Records, 0, many), within("Reads", s.Reads, 0, many),
		within("ReadCount", s.ReadCount, 0, 1000), within("MinRecall", s.MinRecall, 0, 1), within("MinFound", s.MinFound, 0, 1),
	}
	errs = append(errs, within("ValueSize", s.ValueSize, 0, max(s.Config.MaxFrameSize-1<<10, 0)), within("KeptKeys", s.KeptKeys, 0, many), within("Cores", s.Cores, 0, 1<<12))
	if s.ValueSize > 0 && (s.Attack.Kind == Censor || s.Attack.Kind == Flood) {
		errs = append(errs, fieldError("ValueSize", "is %d: want 0, since %s attackers surround provider records", s.ValueSize, s.Attack.Kind))
	}
	noRecall := s.MinRecall > 0 && s.Lookups == 0
	noneFound := s.MinFound > 0 && min(s.Records, s.Reads) == 0
	if noRecall || noneFound {
		errs = append(errs, fieldError("MinRecall", "needs lookups, and a least share found needs records and reads"))
	}
	errs = append(errs, within("JournalNode", s.JournalNode, 0, 2*maxNodes))
	for i, f := range s.Faults {
		field := fmt.Sprintf("Faults[%d]", i)
		mostShare := 1.0
		if f.Kind == Grow {
			mostShare = 100
		}
		if f.Kind == HostFull && s.ConnectionLimit == 0 {
			errs = append(errs, fieldError("ConnectionLimit", "is missing: a fault of the kind %s needs a limit for the hosts to reach", f.Kind))
		}
		errs = append(errs, f.validate(field), within(field+".At", f.At, 0, year), within(field+".Share", f.Share, 0.0001, mostShare))
	}
	return errors.Join(errs...)
}
