package sim

import (
	"context"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// trouble is what faults have done to a node. Most nodes have none.
type trouble struct {
	deaf, cut, lossy        bool
	manyAddresses, sharedIP bool
	frozenUntil             kadt.Time
	// skew is how far its clock is ahead.
	skew time.Duration
	// diskDelay is what a write takes, and diskFree is when the last of the core's is through.
	diskDelay time.Duration
	diskFree  kadt.Time
	// program is Foreign or Earlier, or empty for ours.
	program string
	// lasting counts the faults of each kind that are going on, since they may overlap.
	lasting map[string]int
}

func (node *Node) troubled() *trouble {
	if node.trouble == nil {
		node.trouble = &trouble{lasting: map[string]int{}}
	}
	return node.trouble
}

// suffer begins a fault on a node that is up, and returns what ends it, if anything does.
func (node *Node) suffer(f Fault) (end func()) {
	t := node.troubled()
	// during has a change made now, and undone when the last fault of its kind ends.
	during := func(set func(on bool)) func() {
		t.lasting[f.Kind]++
		set(true)
		return func() {
			t.lasting[f.Kind]--
			if t.lasting[f.Kind] == 0 {
				set(false)
			}
		}
	}
	switch f.Kind {
	case Outage:
		return during(node.SetOffline)
	case OneWay:
		return during(func(on bool) { t.deaf, node.downSince = on, node.now() })
	case Cut:
		return during(func(on bool) { t.cut, node.downSince = on, node.now() })
	case Lossy:
		return during(func(on bool) { t.lossy = on })
	case Move:
		node.Move()
	case NAT:
		return during(node.setWalled)
	case ManyAddresses:
		return during(func(on bool) {
			t.manyAddresses = on
			node.Move()
		})
	case SharedIP:
		return during(func(on bool) {
			t.sharedIP = on
			node.Move()
		})
	case HostFull:
		return during(func(on bool) { node.Occupy(while(on, node.connectionLimit())) })
	case Freeze:
		t.frozenUntil, node.downSince = max(t.frozenUntil, node.now().Add(f.For)), node.now()
	case ClockLeap:
		t.skew += f.By
		return func() { t.skew -= f.By }
	case SlowDisk:
		t.diskDelay += f.By
		return func() { t.diskDelay -= f.By }
	case FullDisk:
		node.raw()
		return during(node.disk.datastore.SetFull)
	case Foreign, Earlier:
		return during(func(on bool) { node.replaceProgram(while(on, f.Kind)) })
	case Pause:
		return during(func(on bool) { node.deliver(pausing(on)) })
	case Demote:
		return during(func(on bool) { node.deliver(node.demoting(on)) })
	default:
		return node.goDown(f)
	}
	return nil
}

func pausing(on bool) kadt.Event {
	if on {
		return kadt.Event{Kind: kadt.Pause}
	}
	return kadt.Event{Kind: kadt.Resume}
}

func (node *Node) demoting(on bool) kadt.Event {
	if on {
		return kadt.Event{Kind: kadt.SetMode, Mode: kadt.ModeClient}
	}
	return kadt.Event{Kind: kadt.SetMode, Mode: node.params().Swarm.Mode}
}

// settings returns what its program tells a node that starts in the middle of a Pause or a Demote.
func (node *Node) settings() (events []kadt.Event) {
	if t := node.trouble; t != nil && t.lasting[Pause] > 0 {
		events = append(events, pausing(true))
	}
	if t := node.trouble; t != nil && t.lasting[Demote] > 0 {
		events = append(events, node.demoting(true))
	}
	return events
}

// while returns a value if a fault is on, and otherwise the zero value.
func while[T int | string](on bool, value T) (zero T) {
	if on {
		return value
	}
	return zero
}

// goDown is suffer for the faults that stop a node.
func (node *Node) goDown(f Fault) (end func()) {
	if f.Kind == Crash || f.Kind == Wipe {
		node.crash()
	} else {
		node.Stop()
	}
	switch f.Kind {
	case Leave:
		return nil
	case Wipe:
		node.wipe()
	case ClockStop:
		node.trouble.skew -= f.For
	}
	return func() {
		if !node.replaced {
			node.Start()
		}
	}
}

func (node *Node) crash() {
	node.up, node.downSince = false, node.now()
	node.halt()
	if node.disk != nil {
		node.fail(node.disk.datastore.LosePower(context.Background()))
	}
}

func (node *Node) wipe() {
	node.disk = nil
	if node.spec != nil {
		node.spec.Datastore = nil
	}
}

func (node *Node) replaceProgram(program string) {
	wasUp := node.up
	node.Stop()
	node.wipe()
	node.trouble.program, node.classic = program, program == Foreign
	if wasUp {
		node.Start()
	}
}

func (node *Node) setWalled(on bool) {
	switch {
	case node.role == client:
	case on:
		node.role = walled
	default:
		node.role = server
	}
	node.Move()
}

// wallTime is what the node's own clock says.
func (node *Node) wallTime() kadt.Time {
	if node.trouble == nil {
		return node.now()
	}
	return node.now().Add(node.trouble.skew)
}

// frozenFor is how much longer the node is suspended, or zero.
func (node *Node) frozenFor() time.Duration {
	if node.trouble == nil {
		return 0
	}
	return max(node.trouble.frozenUntil.Sub(node.now()), 0)
}

func (node *Node) diskDelay() time.Duration {
	if node.trouble == nil {
		return 0
	}
	return node.trouble.diskDelay
}

func (node *Node) program() string {
	if node.trouble == nil {
		return ""
	}
	return node.trouble.program
}

// understood returns a record with only the fields that the node's program knows.
func (node *Node) understood(r *kadt.Record) *kadt.Record {
	switch {
	case r == nil || node.program() == "":
		return r
	case node.program() == Foreign:
		return &kadt.Record{Key: r.Key, Value: r.Value, Received: r.Received}
	default:
		return &kadt.Record{Key: r.Key, Value: r.Value, Received: r.Received, TTL: r.TTL}
	}
}

// omitsRequester is true of every second [Foreign] node, which like rust-libp2p names no provider to itself.
func (node *Node) omitsRequester() bool { return node.program() == Foreign && node.number%2 == 1 }
