package handon

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/replica"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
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
	// failed, if set, is told of each request that has failed, and whether its server is given up.
	failed func(ev *kadt.Event, givenUp bool)

	// all has each duty once, oldest first. due is when the next of them wakes.
	all []*delivery
	due kadt.Time
	// records has the values that are on their way to a server.
	records replica.Set
	// last is the last job or task that has been given out.
	last int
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
	record, out := ds.records.Step(now, ev, out)
	switch {
	case record != nil:
		out = ds.proceed(now, ds.find(func(t *transfer) bool { return t.record == record }), ev, out)
	case ev.Kind == kadt.Fetched:
		ds.fetched(now, ev.Page)
	case ev.IsFinal():
		ds.lookedUp(now, ds.find(func(t *transfer) bool { return t.record == nil && t.task == ev.Tag().Index }), ev.Result)
	}

	for _, d := range ds.all {
		d.retryRefused(now, ds.attempts)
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
	window := min(ds.window, maxRefusals-d.refusals)
	for ; len(d.open) < window && len(d.items) > 0 && d.wants() > 0; d.items = d.items[1:] {
		d.sample = max(d.sample-1, 0)
		out = ds.begin(d, &d.items[0], out)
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

func (ds *deliveries) settle(key uint64) {
	if ds.settled != nil {
		ds.settled(key)
	}
}
