package query

import (
	"cmp"
	"slices"

	"github.com/kadenza-dht/kadenza/internal/replica"
	"github.com/kadenza-dht/kadenza/kadt"
)

// A kept value is not simply written again. Somebody may have written a later one that the
// validator does not rank above ours, and servers would take ours in its place. So a renewal
// first asks the closest servers what they hold. Whichever is the latest is written to them all
// or, when keys are followed, to those that lack it.

func (p *publish) beginRenewal(i int32, closest []int32, out []kadt.Command) []kadt.Command {
	item, near := &p.task.Items[i], p.walk.near
	if !slices.ContainsFunc(closest, func(server int32) bool { return !p.holds(near[server].peer, item) }) {
		for _, server := range closest {
			p.confirm(i, near[server].peer)
		}
		return out
	}

	var since kadt.Time
	if item.Holders == 0 {
		// Servers have never had our value, so what they took before it was written is
		// older. If we do not know when that was, it counts as just now.
		since = cmp.Or(item.Published, kadt.Never)
	}
	own := kadt.Record{Key: item.Target.Preimage, Value: item.Value, Stamp: item.Stamp, Extra: item.Extra}
	if item.Holders > 0 {
		own.Received = item.Published // a copy that was handed on may date from before that, and would expire too soon
	}
	r := p.values.Add(replica.Published(p.walk.setting.Config, own, since))
	p.placements[i].value, p.renewed[r] = r, i
	for _, server := range closest {
		out = r.Ask(near[server].peer, out)
	}
	return out
}

// renew takes an event about a renewal. That writes once a majority has answered, and only slow
// servers have not. Without that majority the item stays pending.
func (p *publish) renew(r *replica.Record, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	i := p.renewed[r]
	placed := &p.placements[i]
	switch {
	case ev.Kind == kadt.Failed:
		p.refusals.add(ev)
	case ev.Kind == kadt.Replied && isAbout(ev, replica.ForWrite):
		p.confirm(i, ev.Peer)
	}
	answers, _ := r.Count(replica.Replied)
	awaited, _ := r.Count(replica.Awaited)
	if placed.writing || r.Unjudged() || answers < placed.majority || awaited > 0 {
		return out
	}

	placed.writing = true
	if r.Superseded() {
		placed.successor, placed.stamp, placed.extra = r.Latest().Value, r.Stamp(), r.Extra()
	}
	renewAll := !p.task.Follow || p.task.Items[i].Pending
	for _, c := range r.Copies() {
		if renewAll || !r.Holds(c.Server) {
			out = r.Write(c.Server, out)
		} else {
			p.confirm(i, c.Server)
		}
	}
	return out
}

// heldUp reports whether a renewal waits for us rather than for a server, or has lost a write to a
// limit of ours.
func heldUp(r *replica.Record) bool {
	questions, writes := r.Count(replica.Awaited)
	_, withheld := r.Count(replica.Withheld)
	return questions+writes+withheld > 0
}
