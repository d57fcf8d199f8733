package query

import "github.com/kadenza-dht/kadenza/kadt"

// delivery is one send of a publish: a batch of provider records, or a spot check.
type delivery struct {
	// items indexes the task's.
	items []int32
	// half marks a part of a batch that was refused.
	half bool
	// overdue says that the peer is slow. A delay of our own does not count.
	overdue, settled bool
}

type deliveryKey struct {
	peer kadt.Key
	// tag is that of the request, or of the first in a batch. Its index is an item's.
	tag kadt.Tag
}

// deliveries follows the sends of a publish.
type deliveries struct {
	// open holds those without an outcome, and all has every one in order of sending.
	open map[deliveryKey]*delivery
	all  []*delivery
	// timely counts the open ones that are not overdue, and timelyHalves the halves
	// among them.
	timely, timelyHalves int
}

func (ds *deliveries) settled() bool { return len(ds.open) == 0 }

func (ds *deliveries) send(d *delivery, cmd kadt.Command, out []kadt.Command) []kadt.Command {
	if ds.open == nil {
		ds.open = map[deliveryKey]*delivery{}
	}
	ds.open[deliveryKey{cmd.Peer.Key(), cmd.Request.Tag}] = d
	ds.all = append(ds.all, d)
	ds.count(d, +1)
	return append(out, cmd)
}

// book returns the delivery that an event is about, or nil.
func (ds *deliveries) book(ev *kadt.Event) *delivery {
	if ev.Peer == nil {
		return nil
	}
	key := deliveryKey{ev.Peer.Key(), ev.Tag()}
	d := ds.open[key]
	if d == nil {
		return nil
	}
	ds.count(d, -1)
	if ev.Kind == kadt.Overdue {
		d.overdue = !ev.Cause.IsLocal()
		ds.count(d, +1)
	} else {
		d.settled = true
		delete(ds.open, key)
	}
	return d
}

func (ds *deliveries) count(d *delivery, change int) {
	if d.overdue {
		return
	}
	ds.timely += change
	if d.half {
		ds.timelyHalves += change
	}
}

// forWithheld visits the items that still wait for us rather than for a server.
func (ds *deliveries) forWithheld(visit func(item int32)) {
	for _, d := range ds.all {
		if !d.settled && !d.overdue && !d.half {
			for _, i := range d.items {
				visit(i)
			}
		}
	}
}
