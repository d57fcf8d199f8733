package sim

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// maxNodes bounds a world, well above what memory allows on most machines.
const maxNodes = 20_000_000

// World describes a swarm and the network under it. Start from [Ideal] or [Amino].
type World struct {
	Seed uint64
	// Nodes is the number of servers, and Clients that of further nodes behind
	// NAT, which nobody can dial.
	Nodes, Clients int
	// Join makes the nodes join for real, 20 a second. Otherwise they start with
	// converged tables.
	Join bool
	// NoUpkeep turns off refreshing and probing on converged nodes. A node then
	// costs nothing until it is first used, which is how a million fit.
	NoUpkeep bool

	// Swarm and Config are every node's, unless its [Spec] says otherwise.
	Swarm  kadt.Swarm
	Config kadt.Config
	// Validators are taken besides those for /pk/ and /ipns/.
	Validators record.Validators

	Regions []Region
	// LastMile is the mean of the round trip that each node adds to its region's.
	LastMile time.Duration
	// Handshake is the cost of a new connection, in round trips.
	Handshake float64
	// DialTimeout is how long it takes to find that nothing listens at an address.
	DialTimeout time.Duration
	// Bandwidth is that of each node's link, in each direction. Zero is no limit.
	Bandwidth BitRate
	// ConnectionLimit is how many connections and dials each host allows itself, as
	// go-libp2p's resource manager does. Zero is no limit.
	ConnectionLimit int

	// Loss, Duplicates and Late are the shares of requests that get no reply, get
	// it twice, or get it 1 to 8 s late.
	Loss, Duplicates, Late float64
	// Slow is the share of nodes that are another 200 to 600 ms away, and Silent
	// that of those that take connections and never answer. The four
	// bootstrap servers always answer, and never leave.
	Slow, Silent float64
	// StaleNear and StaleFar are the shares of dead entries that converged tables
	// start with, in their unfull and their full buckets.
	StaleNear, StaleFar float64

	// Fringe is the share of servers that stay for as long as visits to Amino
	// last, and Turnover the share that is replaced each hour, picked at random. A
	// server that leaves is replaced by a new identity, which joins for real.
	Fringe, Turnover float64

	// Classic is the share of servers that keep their tables as go-libp2p-kad-dht does, whatever
	// Config says. A scenario's calls are made by the others.
	Classic float64
	// Undialable adds classic servers that nobody can dial, until they are that share of all. They
	// answer on the connections that they open, and count as dead. At the start they are part of StaleNear.
	Undialable float64

	Attack Attack
}

// BitRate is in bits per second.
type BitRate int64

const maxBandwidth BitRate = 1e12

// Region is a part of the world.
type Region struct {
	Name string
	// Share is its weight among the regions.
	Share float64
	// RoundTrips has the round trip to each region of the world, itself included.
	RoundTrips []time.Duration
}

// Ideal returns a private swarm of 1,000 servers, 50 ms apart, without faults.
func Ideal() World {
	return World{
		Seed: 1, Nodes: 1000, Swarm: kadt.Private("/sim/kad/1.0.0"), Config: kadt.DefaultConfig(),
		Regions:   []Region{{Name: "Anywhere", Share: 1, RoundTrips: []time.Duration{50 * time.Millisecond}}},
		Handshake: 1, DialTimeout: 5 * time.Second,
	}
}

// Amino returns 1,000 Kadenza servers in the image of the public IPFS DHT, which has about 14,000.
// The scenario of that name adds classic servers, more churn and bandwidth. docs/simulation.md gives the sources.
func Amino() World {
	w := Ideal()
	w.Swarm = kadt.Amino()
	w.LastMile, w.Slow = 8*time.Millisecond, 0.03
	w.StaleNear, w.StaleFar, w.Fringe = 0.15, 0.04, 0.125
	region := func(name string, share float64, ms ...time.Duration) Region {
		for i := range ms {
			ms[i] *= time.Millisecond
		}
		return Region{name, share, ms}
	}
	w.Regions = []Region{
		region("Europe", 46, 20, 95, 149, 195, 265, 197, 165),
		region("US east", 21, 95, 20, 73, 212, 199, 121, 220),
		region("US west", 14, 149, 73, 20, 154, 145, 174, 277),
		region("East Asia", 14, 195, 212, 154, 20, 118, 314, 210),
		region("Australia", 1, 265, 199, 145, 118, 20, 298, 275),
		region("Brazil", 1, 197, 121, 174, 314, 298, 20, 323),
		region("South Africa", 1, 165, 220, 277, 210, 275, 323, 20),
	}
	return w
}

// Validate names every field that is out of range, and what is allowed.
func (w World) Validate() error {
	errs := []error{
		within("Nodes", w.Nodes, 1, maxNodes), within("Clients", w.Clients, 0, maxNodes),
		w.Swarm.Validate(), w.Config.Validate(), w.Attack.validate(w),
		within("Swarm.Difficulty", w.Swarm.Difficulty, 0, 12),
		within("LastMile", w.LastMile, 0, time.Minute), within("Handshake", w.Handshake, 0, 10),
		within("DialTimeout", w.DialTimeout, 0, time.Hour), within("ConnectionLimit", w.ConnectionLimit, 0, maxNodes),
		within("Loss", w.Loss, 0, 1), within("Duplicates", w.Duplicates, 0, 1), within("Late", w.Late, 0, 1),
		within("Slow", w.Slow, 0, 1), within("Silent", w.Silent, 0, 1),
		within("StaleNear", w.StaleNear, 0, 0.9), within("StaleFar", w.StaleFar, 0, 0.9),
		within("Fringe", w.Fringe, 0, 1), within("Turnover", w.Turnover, 0, 60),
		within("Classic", w.Classic, 0, 1), within("Undialable", w.Undialable, 0, 0.9),
	}
	if w.Bandwidth != 0 {
		errs = append(errs, within("Bandwidth", w.Bandwidth, 1000, maxBandwidth))
	}
	if w.StaleFar > w.StaleNear {
		errs = append(errs, fmt.Errorf("StaleFar is %v: want no more than StaleNear, which is %v", w.StaleFar, w.StaleNear))
	}
	if len(w.Regions) == 0 || len(w.Regions) > 255 {
		errs = append(errs, fieldError("Regions", "has %d entries: want 1 to 255", len(w.Regions)))
	}
	for i, r := range w.Regions {
		field := fmt.Sprintf("Regions[%d]", i)
		errs = append(errs, within(field+".Share", r.Share, 0.0001, 100_000))
		if len(r.RoundTrips) != len(w.Regions) {
			errs = append(errs, fmt.Errorf("%s.RoundTrips has %d entries: want %d, one for each region", field, len(r.RoundTrips), len(w.Regions)))
		}
		for _, d := range r.RoundTrips {
			errs = append(errs, within(field+".RoundTrips", d, time.Microsecond, time.Minute))
		}
	}
	return errors.Join(errs...)
}

// fieldError starts with the field, by which a reader of files finds the line.
func fieldError(field, format string, args ...any) error {
	return fmt.Errorf(field+" "+format, args...)
}

func within[T cmp.Ordered](field string, value, least, most T) error {
	if value >= least && value <= most { // false for NaN too
		return nil
	}
	return fmt.Errorf("%s is %v: want %v to %v", field, value, least, most)
}
