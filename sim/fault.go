package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// The kinds of fault that strike the network.
const (
	// Partition cuts the nodes off from the others.
	Partition = "partition"
	// Outage takes the nodes' links down.
	Outage = "outage"
	// OneWay lets the nodes' packets out to the others, and none of theirs in.
	OneWay = "one-way"
	// Cut takes away the nodes' routes to half of the others.
	Cut = "cut"
	// Lossy loses a fifth of the nodes' requests, both ways. A tenth of the replies come twice or late.
	Lossy = "lossy"
	// Move gives the nodes other addresses.
	Move = "move"
	// NAT moves the nodes to where nobody can dial them, and does not tell them.
	NAT = "nat"
	// ManyAddresses has the nodes state a dozen addresses, of which one works.
	ManyAddresses = "many-addresses"
	// SharedIP moves the nodes to one IP address. A host takes 8 connections to that, and after
	// the first 16 one in 5 s, as go-libp2p does.
	SharedIP = "shared-ip"
	// HostFull has the nodes' applications take all connections of World.ConnectionLimit.
	HostFull = "host-full"
)

// The kinds of fault that strike the nodes themselves.
const (
	// Restart stops the nodes, and starts them again from their stores.
	Restart = "restart"
	// Crash is a Restart by a power cut. Nobody is told, and writes since the last sync are lost.
	Crash = "crash"
	// Wipe is a Crash after which the store is empty.
	Wipe = "wipe"
	// ClockStop is a Restart during which the nodes' clocks stand still.
	ClockStop = "clock-stop"
	// Leave stops the nodes for good.
	Leave = "leave"
	// Grow adds servers, as many as Share says of those that are up.
	Grow = "grow"
	// Freeze suspends the nodes. They go on where they were.
	Freeze = "freeze"
	// ClockLeap sets the nodes' clocks forward By some time, or back if that is negative.
	ClockLeap = "clock-leap"
	// SlowDisk makes each write of the nodes take By longer.
	SlowDisk = "slow-disk"
	// FullDisk makes the nodes' writes fail.
	FullDisk = "full-disk"
	// Foreign replaces the nodes' program and store with a classic one, which knows none of
	// Kadenza's extensions to the wire. Kadenza's first release knew none either.
	// Half of them, like rust-libp2p, never list the requester among a key's providers.
	Foreign = "foreign"
	// Earlier does the same with Kadenza's second release.
	Earlier = "earlier"
	// Pause has the nodes' programs pause them, and Demote makes clients of them.
	Pause  = "pause"
	Demote = "demote"
)

func faultKinds() []string {
	return []string{
		Partition, Outage, Restart, OneWay, Cut, Lossy, Move, NAT, ManyAddresses, SharedIP, HostFull,
		Crash, Wipe, ClockStop, Leave, Grow, Freeze, ClockLeap, SlowDisk, FullDisk, Foreign, Earlier, Pause, Demote,
	}
}

// Fault strikes a random Share of the nodes, At a time, For a while. Without For it lasts, which
// a Partition, an Outage, a Restart, a Freeze and a ClockStop cannot. Move, Leave and Grow take no For.
type Fault struct {
	Kind    string
	At, For time.Duration
	Share   float64
	// By is for ClockLeap and SlowDisk.
	By time.Duration
	// Bootstrap spares all but the bootstrap servers.
	Bootstrap bool
}

// validate leaves out At and Share.
func (f Fault) validate(field string) error {
	const year = 365 * 24 * time.Hour
	if !slices.Contains(faultKinds(), f.Kind) {
		return fmt.Errorf("%s.Kind is %q: want one of %s", field, f.Kind, strings.Join(faultKinds(), ", "))
	}
	needless := func(name string, set bool) error {
		if set {
			return fieldError(field+"."+name, "is set: a fault of the kind %s has no use for it", f.Kind)
		}
		return nil
	}
	lasts, by := within(field+".For", f.For, 0, year), needless("By", f.By != 0)
	switch f.Kind {
	case Partition, Outage, Restart, Freeze, ClockStop:
		lasts = within(field+".For", f.For, time.Millisecond, year)
	case Move, Leave, Grow:
		lasts = needless("For", f.For != 0)
	case SlowDisk:
		by = within(field+".By", f.By, time.Millisecond, time.Hour)
	case ClockLeap:
		by = within(field+".By", f.By, -year, year)
		if f.By == 0 {
			by = fieldError(field+".By", "is missing: want how far the clocks leap, such as 1h or -5m")
		}
	}
	return errors.Join(lasts, by, needless("Bootstrap", f.Bootstrap && f.Kind == Grow))
}

// schedule puts a scenario's fault on the agenda.
func (f Fault) schedule(n *Network) {
	n.After(f.At, func() {
		if f.Kind == Grow {
			n.grow(f.Share)
			return
		}
		nodes := n.nodes
		if f.Bootstrap {
			nodes = nodes[:len(n.bootstrap)]
		}
		n.strike(f, slices.DeleteFunc(slices.Clone(nodes), func(*Node) bool { return !n.chance(f.Share) }))
	})
}

func (n *Network) grow(share float64) {
	up := slices.DeleteFunc(slices.Clone(n.servers), func(node *Node) bool { return !node.up })
	for i := range int(share * float64(len(up))) {
		n.After(time.Duration(i)*joinGap, func() {
			_, _ = n.Add(Spec{}) // the world's settings are valid
		})
	}
}

// Strike has a fault begin now, on these nodes. Its At, Share and Bootstrap do not count, and
// for Grow there is [Network.Add].
func (n *Network) Strike(f Fault, nodes ...*Node) error {
	if f.Kind == Grow {
		return errors.New("a fault of the kind grow strikes no node: use Network.Add")
	}
	if err := f.validate("Fault"); err != nil {
		return err
	}
	n.strike(f, nodes)
	return nil
}

func (n *Network) strike(f Fault, nodes []*Node) {
	n.After(keepAlive, n.dropDeadConnections)
	if f.Kind == Partition {
		struck := map[*Node]bool{}
		for _, node := range nodes {
			struck[node] = true
		}
		n.Partition(func(node *Node) bool { return struck[node] })
		n.After(f.For, n.Heal)
		return
	}
	for _, node := range nodes {
		if !node.up {
			continue
		}
		if end := node.suffer(f); end != nil && f.For > 0 {
			n.After(f.For, end)
		}
	}
}
