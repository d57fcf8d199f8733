package sim

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// trip is one send on its way: out to the peer, then back with its outcome.
type trip struct {
	from *process
	to   *Node
	// slot indexes from.trips until the trip is settled.
	slot int
	op   *Op
	// exchange indexes op.Exchanges.
	exchange int

	id      kadt.RequestID
	request *kadt.Message
	batch   []*kadt.Message
	sentAt  kadt.Time
	dialing bool

	// returning says that the outcome is known: a failure's cause, or else reply.
	returning, failed, settled bool
	cause                      kadt.Cause
	reply                      kadt.Message
	// scheduled counts the trip's entries in the agenda.
	scheduled int
}

func (p *process) send(cmd *kadt.Command) {
	n := p.node.net
	var t *trip
	if last := len(n.spareTrips) - 1; last >= 0 {
		t, n.spareTrips = n.spareTrips[last], n.spareTrips[:last]
	} else {
		t = new(trip)
	}
	*t = trip{
		from: p, to: n.byHead[cmd.Peer.Key().Head()], slot: len(p.trips), id: cmd.ID, request: cmd.Request,
		batch: cmd.Batch, sentAt: n.now, reply: kadt.Message{Closer: t.reply.Closer[:0]},
	}
	p.trips = append(p.trips, t)
	if cmd.Request != nil {
		n.requests++
	}
	t.op = p.ops[cmd.Op]
	if t.op != nil {
		t.exchange = t.op.sent(n.Elapsed(), cmd)
	}

	if p.full(t.to) {
		t.fail(kadt.Limited, 0)
		return
	}
	if t.to == nil || t.to.role == client && !t.to.connectedTo(p.node) {
		t.fail(kadt.Unreachable, n.world.DialTimeout)
		return
	}
	c := p.connections.to(t.to)
	t.dialing = c == nil || c.life != t.to.life ||
		!p.node.reaches(t.to) && n.now.Sub(max(t.to.downSince, p.node.downSince)) > keepAlive
	var way time.Duration
	if t.dialing {
		way = time.Duration(n.world.Handshake * float64(p.node.roundTrip(t.to)))
	}
	if t.request != nil {
		way += p.node.roundTrip(t.to) / 2
	}
	t.schedule(way)
}

// holdsDial reports whether the trip takes one of the host's connections.
func (t *trip) holdsDial() bool { return t.dialing && (!t.failed || !t.cause.IsLocal()) }

func (node *Node) connectedTo(other *Node) bool {
	return node.process != nil && node.process.connections.to(other) != nil
}

func (t *trip) schedule(after time.Duration) {
	n := t.from.node.net
	t.scheduled++
	n.agenda.push(n.now.Add(after), t)
}

func (t *trip) fail(cause kadt.Cause, after time.Duration) {
	if t.failed && t.cause == kadt.Aborted {
		return
	}
	t.returning, t.failed, t.cause = true, true, cause
	t.schedule(max(after, 0))
}

func (p *process) abort(id kadt.RequestID) {
	i := slices.IndexFunc(p.trips, func(t *trip) bool { return t.id == id })
	if i < 0 {
		p.node.net.fail(p.node, fmt.Errorf("the core aborted request %d, which has had its outcome", id))
		return
	}
	p.trips[i].fail(kadt.Aborted, 0)
}

func (t *trip) happen() {
	t.scheduled--
	switch {
	case !t.returning:
		t.arrive()
	case t.from.alive():
		t.land()
	}
	if n := t.from.node.net; t.scheduled == 0 && t.settled {
		n.spareTrips = append(n.spareTrips, t)
	}
}

// arrive has the peer answer.
func (t *trip) arrive() {
	from, to, n := t.from.node, t.to, t.from.node.net
	if !t.from.alive() {
		return
	}
	if !from.reaches(to) {
		if t.dialing {
			t.from.disconnect(to)
			t.fail(kadt.Unreachable, n.world.DialTimeout-n.now.Sub(t.sentAt))
		}
		return // on an open connection it is lost, and the core times out
	}
	answerer := to.wake()
	if t.dialing {
		t.dialing = false
		t.from.connect(to)
	} else if answerer != nil {
		answerer.step(kadt.Event{Kind: kadt.Heard, Peer: from.peer})
	}
	if t.returning {
		return // it was aborted meanwhile
	}

	back := from.roundTrip(to) / 2
	switch {
	case t.request == nil:
		t.returning = true
		t.schedule(0)
	case answerer != nil && !answerer.serving:
		t.fail(kadt.NotServer, back)
	case !to.silent && !n.chance(n.world.Loss):
		t.serve(answerer, back)
	}
}

func (t *trip) serve(answerer *process, back time.Duration) {
	from, to, n := t.from.node, t.to, t.from.node.net
	requests := t.batch
	if requests == nil {
		requests = []*kadt.Message{t.request}
	}
	for _, request := range requests {
		var fate Fate
		if to.intercept != nil {
			fate = to.intercept(from, request)
		}
		back += fate.Delay
		switch {
		case fate.Ignore:
			return
		case fate.Forget && (request.Type == kadt.PutValue || request.Type == kadt.AddProvider):
			t.reply.Type, t.reply.Record = request.Type, request.Record
		case answerer == nil && !fate.Refuse:
			n.adversary.answer(to, request, &t.reply)
		case fate.Refuse || answerer.answer(from, request, &t.reply) != nil:
			t.fail(kadt.Refused, back)
			return
		}
	}
	if n.chance(n.world.Late) {
		back += n.between(time.Second, 8*time.Second)
	}
	t.returning = true
	t.schedule(back)
	if n.chance(n.world.Duplicates) {
		t.schedule(back + n.between(0, time.Second))
	}
}

func (p *process) answer(from *Node, request, reply *kadt.Message) error {
	p.asker = from
	if request.Type != kadt.FindNode {
		p.server.Store = p.node.store()
	}
	return p.server.Answer(context.Background(), p.node.net.now, p.core.Snapshot(), from.peer, request, reply)
}

// land delivers the outcome. A duplicate is delivered like the first.
func (t *trip) land() {
	p, ev := t.from, kadt.Event{Kind: kadt.Replied, ID: t.id}
	if t.failed {
		ev = kadt.Event{Kind: kadt.Failed, ID: t.id, Cause: t.cause}
	} else if t.request != nil && t.request.Type != kadt.AddProvider {
		ev.Reply = &t.reply
	}
	switch {
	case !t.settled:
		t.settled = true
		last := len(p.trips) - 1
		p.trips[t.slot], p.trips[last].slot = p.trips[last], t.slot
		p.trips = p.trips[:last]
		if t.op != nil {
			t.op.Exchanges[t.exchange].settle(p.node.net.Elapsed()-t.op.Began, &ev)
		}
	case t.failed:
		return
	}
	p.step(ev)
}
