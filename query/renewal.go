package query

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// renewal republishes one kept value. It first asks the closest servers what they
// hold, because somebody may have written a later value that the validator does not
// rank above ours. Servers would then take ours in its place. Whichever is the
// latest is written to them all or, when keys are followed, to those that lack it.
type renewal struct {
	item     int32
	servers  []*kadt.Peer
	question kadt.Message
	versions versions
	// checks are the questions to the servers, and answers counts their replies.
	checks  []*delivery
	answers int
	written bool
	// successor is the later value, if there is one.
	successor []byte
}

func (p *publish) beginRenewal(i int32, closest []int32, out []kadt.Command) []kadt.Command {
	item, servers := &p.task.Items[i], make([]*kadt.Peer, len(closest))
	for j, server := range closest {
		servers[j] = p.walk.near[server].peer
	}
	if !slices.ContainsFunc(servers, func(server *kadt.Peer) bool { return !p.holds(server, item) }) {
		for _, server := range servers {
			p.confirm(i, server)
		}
		return out
	}

	own := &kadt.Record{Key: item.Target.Preimage, Value: item.Value}
	r := &renewal{item: i, servers: servers, question: kadt.Message{Type: kadt.GetValue, Key: own.Key}}
	r.question.Tag = kadt.Tag{Purpose: forInquiry, Index: int(i)}
	r.versions.beginWith(own, p.walk.setting.Config)
	if item.Holders == 0 {
		// Servers have never had our value, so what they took before it was written is
		// older. If we do not know when that was, it counts as just now.
		r.versions.since = item.Published
		if item.Published == 0 {
			r.versions.since = kadt.Never
		}
	}
	p.placements[i].renewal = r
	for _, server := range servers {
		check := &delivery{items: []int32{i}}
		r.checks = append(r.checks, check)
		out = p.deliveries.send(check, kadt.Command{Kind: kadt.Send, Peer: server, Request: &r.question, Record: own}, out)
	}
	return out
}

// checked takes an event about one of a renewal's questions.
func (p *publish) checked(now kadt.Time, d *delivery, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	r := p.placements[d.items[0]].renewal
	if r.written {
		return out
	}
	if ev.Kind == kadt.Replied {
		r.answers++
		r.versions.add(now, ev.Peer, ev.Reply, r.question.Key)
	}
	if !r.versions.unjudged() {
		return p.renew(r, out)
	}
	if !slices.Contains(p.judging, r) {
		p.judging = append(p.judging, r)
	}
	return p.judging[0].versions.judge(out)
}

// judged takes the verdict for the first renewal that waits for one.
func (p *publish) judged(verdict kadt.Verdict, out []kadt.Command) []kadt.Command {
	if len(p.judging) == 0 {
		return out
	}
	r := p.judging[0]
	r.versions.verdict(verdict)
	if !r.versions.unjudged() {
		p.judging = p.judging[1:]
		out = p.renew(r, out)
	}
	if len(p.judging) > 0 {
		out = p.judging[0].versions.judge(out)
	}
	return out
}

// renew writes the latest value once a majority has answered, and only slow servers
// have not. Without that majority the item stays pending.
func (p *publish) renew(r *renewal, out []kadt.Command) []kadt.Command {
	placed := &p.placements[r.item]
	awaited := func(check *delivery) bool { return !check.settled && !check.overdue }
	if r.answers < placed.majority || slices.ContainsFunc(r.checks, awaited) {
		return out
	}
	r.written = true
	latest := r.versions.latest()
	if !latest.own {
		r.successor = latest.record.Value
	}
	placed.message = putRequest(r.question.Key, latest.record.Value)
	placed.message.Tag.Index = int(r.item)
	renewAll := !p.task.Follow || p.task.Items[r.item].Pending
	for _, server := range r.servers {
		if !renewAll && r.versions.holds(server, latest) {
			p.confirm(r.item, server)
			continue
		}
		// A server resets the stream on a stale value, so each goes alone.
		put := kadt.NewSend(server, &placed.message)
		out = p.deliveries.send(&delivery{items: []int32{r.item}}, put, out)
	}
	return out
}
