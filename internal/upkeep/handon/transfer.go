package handon

import (
	"slices"

	"github.com/kadenza-dht/kadenza/internal/replica"
	"github.com/kadenza-dht/kadenza/kadt"
)

// forLookup is the purpose of a read that finds a value's closest servers, and repairs them.
const forLookup = "hand-on lookup"

// transfer is one value on its way. It has either a record, with the copy of one server, or a task.
type transfer struct {
	delivery *delivery
	key      kadt.Key
	record   *replica.Record
	task     int
}

// begin starts a transfer. That asks before it writes, because a server of another implementation
// would take an old copy for a new write.
func (ds *deliveries) begin(d *delivery, item *kadt.Item, out []kadt.Command) []kadt.Command {
	t := &transfer{delivery: d, key: item.Target.Key}
	d.open = append(d.open, t)
	if d.to != nil {
		own := kadt.Record{Key: item.Target.Preimage, Value: item.Value, Received: item.Published, Stamp: item.Stamp, Extra: item.Extra}
		t.record = ds.records.Add(replica.Held(ds.params.Config, own))
		return t.record.Ask(d.to, out)
	}
	ds.last++
	t.task = ds.last
	read := &kadt.Task{Kind: kadt.TaskGetValue, Target: item.Target, Value: item.Value, Written: item.Published, Stamp: item.Stamp, Extra: item.Extra}
	read.Tag = kadt.Tag{Purpose: forLookup, Index: t.task}
	return append(out, kadt.Command{Kind: kadt.Run, Task: read})
}

// find returns nil if no transfer matches.
func (ds *deliveries) find(matches func(*transfer) bool) *transfer {
	for _, d := range ds.all {
		if i := slices.IndexFunc(d.open, matches); i >= 0 {
			return d.open[i]
		}
	}
	return nil
}

// proceed takes a transfer whose record has had an event.
func (ds *deliveries) proceed(now kadt.Time, t *transfer, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	d, written := t.delivery, t.record.At(t.delivery.to).Written == replica.Replied
	if ev.Kind == kadt.Replied && !written {
		ds.checkDirection(now, t, ev.Reply.Closer)
	}
	justWritten := written && ev.Tag().Purpose == replica.ForWrite
	switch holds := t.record.Holds(d.to); {
	case t.record.Busy():
	case ev.Kind == kadt.Failed:
		ds.fail(now, t, ev)
	case !holds && !written:
		return t.record.Write(d.to, out)
	case !holds:
		d.abandoned = true
		ds.end(t)
	case justWritten && d.turn > 0 && !d.keeps:
		// Others have had their turn. If it forgets what it is sent, each holder would send it all.
		return t.record.Ask(d.to, out)
	default:
		d.keeps = d.keeps || (written && !justWritten)
		ds.succeed(t, written)
	}
	return out
}

// lookedUp takes the result of a transfer's read.
func (ds *deliveries) lookedUp(now kadt.Time, t *transfer, result *kadt.Result) {
	switch {
	case t == nil:
	case slices.ContainsFunc(result.Holders, func(n int) bool { return n > 0 }):
		ds.succeed(t, result.Lacking > 0)
	default:
		ds.retry(now, t, ds.attempts)
	}
}

// checkDirection notices a table that has not kept up with the swarm's growth: the server names
// many that are closer to the key than itself, and that we do not know. It will not take itself
// for a holder, so the values would stop there. They are looked up as well then.
func (ds *deliveries) checkDirection(now kadt.Time, t *transfer, closer []*kadt.Peer) {
	d, key, unknown := t.delivery, t.key, 0
	for _, p := range closer {
		if _, known := ds.params.Table.GetNode(p.Key()); !known && key.CompareDistance(p.Key(), d.to.Key()) < 0 {
			unknown++
		}
	}
	if d.misdirected || 2*unknown < ds.params.Config.BucketSize {
		return
	}
	d.misdirected = true
	var p plan
	p.add(duty{}, d.unfinished()...)
	ds.add(now, &p)
}

func (ds *deliveries) succeed(t *transfer, wasMissing bool) {
	d := t.delivery
	d.refusals, d.failures = 0, 0
	if wasMissing {
		d.sample += missBonus
	}
	ds.settle(t.key.Head())
	ds.end(t)
}

// fail keeps a value for the next attempt. After a refusal the present one goes on with the others.
func (ds *deliveries) fail(now kadt.Time, t *transfer, ev *kadt.Event) {
	switch d := t.delivery; {
	case ev.Cause == kadt.Refused:
		d.refusals++
		d.refused = append(d.refused, t.key.Head())
		ds.end(t)
	case ev.Cause.IsLocal():
		ds.retry(now, t, ds.attempts+1) // the server has not had its chance
	default:
		ds.retry(now, t, ds.attempts)
	}
	if ds.failed != nil {
		ds.failed(ev, t.delivery.abandoned)
	}
}

func (ds *deliveries) retry(now kadt.Time, t *transfer, attempts int) {
	d := t.delivery
	d.keys = append(d.keys, t.key.Head())
	d.sample++
	d.postpone(now, attempts)
	ds.end(t)
}

func (ds *deliveries) end(t *transfer) {
	d := t.delivery
	d.open = slices.DeleteFunc(d.open, func(other *transfer) bool { return other == t })
	ds.records.Remove(t.record)
}
