package sim

import (
	"slices"
	"time"
)

// visits says what share of visits to Amino has ended by when. The last point is
// ours: the measurement stops at a day.
func visits() []visit {
	return []visit{
		{0, 0}, {0.34, 6 * time.Minute}, {0.51, 23 * time.Minute}, {0.67, time.Hour},
		{0.79, 3 * time.Hour}, {0.93, 24 * time.Hour}, {1, 72 * time.Hour},
	}
}

type visit struct {
	ended float64
	after time.Duration
}

func (n *Network) visitLength() time.Duration {
	points, pick := visits(), n.rng.Float64()
	i := slices.IndexFunc(points, func(v visit) bool { return v.ended > pick })
	return n.between(points[i-1].after, points[i].after)
}

// visitLeft is what remains of a visit that is under way at a random moment,
// which is more likely a long one.
func (n *Network) visitLeft() time.Duration {
	points := visits()
	for {
		if length, gone := n.visitLength(), n.between(0, points[len(points)-1].after); gone < length {
			return length - gone
		}
	}
}

func (n *Network) startChurn() {
	for _, node := range n.servers[min(bootstrappers, len(n.servers)):] {
		if n.chance(n.world.Fringe) {
			n.leaveAfter(node, n.visitLeft())
		}
	}
	if perHour := n.world.Turnover * float64(len(n.servers)); perHour > 1e-3 {
		n.turnOver(time.Duration(float64(time.Hour) / perHour))
	}
}

func (n *Network) leaveAfter(node *Node, d time.Duration) {
	n.After(d, func() {
		if successor := n.replace(node); successor != nil {
			n.leaveAfter(successor, n.visitLength())
		}
	})
}

func (n *Network) turnOver(gap time.Duration) {
	n.After(gap, func() {
		if len(n.servers) > bootstrappers {
			n.replace(n.servers[bootstrappers+n.rng.IntN(len(n.servers)-bootstrappers)])
		}
		n.turnOver(gap)
	})
}

// replace makes a server leave for good, and returns the one that joins instead.
func (n *Network) replace(node *Node) *Node {
	i := slices.Index(n.servers, node)
	if i < 0 || node.spec != nil { // the caller's own nodes stay
		return nil
	}
	node.up, node.downSince, node.replaced = false, n.now, true
	node.halt()
	node.disk = nil

	successor := n.newNode(n.newID(nil), n.newAddr(), server)
	successor.up, successor.apart, successor.silent, successor.classic = false, node.apart, node.silent, node.classic
	n.servers[i] = successor
	n.enlist(successor)
	n.everyone.insert(successor)
	successor.Start()
	return successor
}
