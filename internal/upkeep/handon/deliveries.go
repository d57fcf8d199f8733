package handon

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
)

// The purposes of this package's requests.
const (
	forCheck = "hand-on check" // a question about the value that a server holds
	forWrite = "hand-on write" // a value that it lacks
	forProbe = "hand-on probe" // a question to a newcomer that has hung up
)

const (
	// turnTime is how long each holder leaves to the one before it.
	turnTime = 25 * time.Second
	// A Fetch is for fetchValues values, or for fewer if they make fetchBytes.
	fetchValues, fetchBytes = 64, 256 << 10
)

// deliveries runs deliveries, k at a time.
type deliveries struct {
	params Params
	// window is how many transfers one delivery has open, and attempts how often it is tried.
	window, attempts int
	// settled, if set, is told of each value that needs no further server: one has it, or a
	// later version, or we have it no longer.
	settled func(key uint64)
	// failed, if set, is told of each request that has failed.
	failed func(*kadt.Event)

	// all has each duty once, oldest first. due is when the next of them wakes.
	all []*delivery
	due kadt.Time
	// transfers is by index, and judging holds those that wait for a verdict. The driver has
	// the first's Judge.
	transfers map[int]*transfer
	judging   []judgement
	// last is the last job or index that has been given out.
	last int
}

type judgement struct {
	transfer *transfer
	command  kadt.Command
}

func newDeliveries(params Params, window, attempts int) deliveries {
	return deliveries{params: params, window: window, attempts: attempts, due: kadt.Never}
}

// add schedules the duties of a plan.
func (ds *deliveries) add(now kadt.Time, p *plan) {
	for _, duty := range p.duties {
		i := slices.IndexFunc(ds.all, func(d *delivery) bool { return d.duty == duty && !d.abandoned })
		if i < 0 {
			ds.last++
			i = len(ds.all)
			ds.all = append(ds.all, &delivery{duty: duty, job: ds.last, due: now.Add(time.Duration(duty.turn) * turnTime)})
		}
		d, keys := ds.all[i], p.keys[duty]
		d.sample += duty.sampleOf(len(keys))
		d.keys = slices.Concat(d.keys, keys)
		slices.Sort(d.keys)
		d.keys = slices.Compact(d.keys)
		// Holders that work at the same time should not all begin with the same values.
		ds.params.Random.Shuffle(len(d.keys), func(i, j int) { d.keys[i], d.keys[j] = d.keys[j], d.keys[i] })
	}
}

// readdress abandons the deliveries to peers that have left the table, and gives the others
// their peers' present addresses.
func (ds *deliveries) readdress(table *routing.Table) {
	for _, d := range ds.all {
		if d.to == nil {
			continue
		}
		if seated, ok := table.GetNode(d.to.Key()); ok {
			d.to = seated
		} else {
			d.abandoned = true
		}
	}
}

// step takes any event, and begins all that is possible.
func (ds *deliveries) step(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	if len(ds.all) == 0 {
		return out
	}
	switch ev.Kind {
	case kadt.Fetched:
		ds.fetched(now, ev.Page)
	case kadt.Judged:
		out = ds.judged(ev.Verdict, out)
	case kadt.Replied, kadt.Failed, kadt.Finished:
		if t := ds.transfers[ev.Tag().Index]; t != nil && ev.Tag().Purpose != forProbe {
			out = ds.outcome(now, t, ev, out)
		}
	default:
	}

	ds.all = slices.DeleteFunc(ds.all, (*delivery).over)
	ds.due = kadt.Never
	places := ds.params.Config.BucketSize
	for _, d := range ds.all {
		if d.due > now {
			ds.due = min(ds.due, d.due)
		} else if places > 0 {
			places--
			out = ds.advance(d, out)
		}
	}
	return out
}

// advance fills a delivery's window, and fetches its next values once it has begun the last.
func (ds *deliveries) advance(d *delivery, out []kadt.Command) []kadt.Command {
	for ; len(d.open) < ds.window && len(d.items) > 0 && d.wants() > 0; d.items = d.items[1:] {
		ds.last++
		t := &transfer{delivery: d, item: d.items[0], index: ds.last}
		if ds.transfers == nil {
			ds.transfers = map[int]*transfer{}
		}
		ds.transfers[t.index] = t
		d.open = append(d.open, t.item.Target.Key.Head())
		d.sample = max(d.sample-1, 0)
		out = append(out, t.check())
	}
	if len(d.items) > 0 || d.asked != nil || d.wants() == 0 {
		return out
	}
	n := min(d.wants(), fetchValues)
	d.asked, d.keys = d.keys[:n:n], d.keys[n:]
	return append(out, kadt.Command{Kind: kadt.Fetch, Page: &kadt.Page{Job: d.job, Heads: d.asked, Limit: fetchBytes}})
}

func (ds *deliveries) fetched(now kadt.Time, page *kadt.Page) {
	i := slices.IndexFunc(ds.all, func(d *delivery) bool { return d.job == page.Job && d.asked != nil })
	if i < 0 {
		return
	}
	d := ds.all[i]
	read := min(len(page.Heads), len(d.asked))
	for _, key := range d.asked[:read] {
		if !slices.ContainsFunc(page.Items, func(item kadt.Item) bool { return item.Target.Key.Head() == key }) {
			ds.settle(key)
		}
	}
	d.items, d.keys, d.asked = page.Items, append(d.keys, d.asked[read:]...), nil
	if read == 0 {
		d.postpone(now, ds.attempts)
	}
}

func (ds *deliveries) outcome(now kadt.Time, t *transfer, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	switch {
	case ev.Kind == kadt.Finished && !ev.IsFinal():
	case ev.Kind == kadt.Finished && slices.ContainsFunc(ev.Result.Holders, func(n int) bool { return n > 0 }):
		t.delivery.sample += min(ev.Result.Lacking, 1) * missBonus
		ds.succeed(t)
	case ev.Kind != kadt.Replied:
		ds.fail(now, t, ev)
	case ev.Tag().Purpose == forWrite && t.delivery.turn > 0 && !t.delivery.keeps:
		// Others have had their turn. If it forgets what it is sent, each holder would send it all.
		t.written = true
		return append(out, t.check())
	case ev.Tag().Purpose == forWrite:
		t.delivery.sample += missBonus
		ds.succeed(t)
	case t.written && ev.Reply.Record == nil:
		t.delivery.abandoned = true
		ds.end(t)
	case t.written:
		t.delivery.keeps = true
		t.delivery.sample += missBonus
		ds.succeed(t)
	default:
		ds.checkDirection(now, t, ev.Reply.Closer)
		return ds.checked(now, t, ev.Reply.Record, out)
	}
	return out
}

// checkDirection notices a table that has not kept up with the swarm's growth: the server names
// many that are closer to the key than itself, and that we do not know. It will not take itself
// for a holder, so the values would stop there. They are looked up as well then.
func (ds *deliveries) checkDirection(now kadt.Time, t *transfer, closer []*kadt.Peer) {
	d, key, unknown := t.delivery, t.item.Target.Key, 0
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

func (ds *deliveries) checked(now kadt.Time, t *transfer, theirs *kadt.Record, out []kadt.Command) []kadt.Command {
	switch t.compare(now, theirs, ds.params.Config) {
	case nothing:
		return append(out, t.write())
	case sameValue:
		ds.succeed(t)
	case otherVersion:
		ds.judging = append(ds.judging, judgement{t, kadt.Command{Kind: kadt.Judge, Record: t.record(), Best: theirs}})
		if len(ds.judging) == 1 {
			return append(out, ds.judging[0].command)
		}
	}
	return out
}

// judged takes the validator's opinion of our version against the server's.
func (ds *deliveries) judged(verdict kadt.Verdict, out []kadt.Command) []kadt.Command {
	if len(ds.judging) == 0 {
		return out
	}
	t := ds.judging[0].transfer
	writtenLater := verdict == kadt.Tied && t.item.Published > t.theirs
	if verdict == kadt.Better || writtenLater {
		out = append(out, t.write())
	} else {
		ds.succeed(t)
	}
	ds.judging = slices.Delete(ds.judging, 0, 1)
	if len(ds.judging) > 0 {
		out = append(out, ds.judging[0].command)
	}
	return out
}

func (ds *deliveries) succeed(t *transfer) {
	t.delivery.refusals, t.delivery.failures = 0, 0
	ds.settle(t.item.Target.Key.Head())
	ds.end(t)
}

// fail gives up a value that the server has refused, and keeps any other for the next attempt.
func (ds *deliveries) fail(now kadt.Time, t *transfer, ev *kadt.Event) {
	d := t.delivery
	if ev.Kind == kadt.Failed && ds.failed != nil {
		ds.failed(ev)
	}
	if ev.Kind == kadt.Failed && ev.Cause == kadt.Refused {
		d.refusals++
		d.abandoned = d.abandoned || d.refusals >= maxRefusals
	} else {
		d.keys = append(d.keys, t.item.Target.Key.Head())
		d.sample++
		d.postpone(now, ds.attempts)
	}
	ds.end(t)
}

func (ds *deliveries) end(t *transfer) {
	d := t.delivery
	i := slices.Index(d.open, t.item.Target.Key.Head())
	d.open = slices.Delete(d.open, i, i+1)
	delete(ds.transfers, t.index)
}

func (ds *deliveries) settle(key uint64) {
	if ds.settled != nil {
		ds.settled(key)
	}
}
