package sim

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// rpc is one send on its way: out to the peer, then back with its outcome.
type rpc struct {
	from *process
	to   *Node
	// known has the addresses at which it is sought.
	known *kadt.Peer
	// slot indexes from.rpcs until the rpc is settled.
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
	// transfer is the request or the reply, until the link at the far end has taken it.
	transfer transfer
	// scheduled counts the rpc's entries in the agenda.
	scheduled int
}

func (p *process) send(cmd *kadt.Command) {
	n, l := p.node.net, p.node.lane
	var r *rpc
	if last := len(l.freeRPCs) - 1; last >= 0 {
		r, l.freeRPCs = l.freeRPCs[last], l.freeRPCs[:last]
	} else {
		r = new(rpc)
	}
	*r = rpc{
		from: p, to: n.byHead.Get(cmd.Peer.Key().Head()), slot: len(p.rpcs), id: cmd.ID, request: cmd.Request,
		known: cmd.Peer, batch: cmd.Batch, sentAt: l.now, reply: kadt.Message{Closer: r.reply.Closer[:0]},
	}
	p.rpcs = append(p.rpcs, r)
	if cmd.Request != nil {
		l.requests++
	}
	if op := p.ops[cmd.Op]; op != nil && !op.watches() { // whose exchanges have no end
		r.op = op
		r.exchange = r.op.sent(p.node.elapsed(), cmd)
	}

	if cmd.DialBack {
		r.dialBack()
		return
	}
	if p.full(r.to) {
		r.fail(kadt.Limited, 0)
		return
	}
	if !p.canReach(r.to, cmd.Peer) {
		r.fail(kadt.Unreachable, n.world.DialTimeout)
		return
	}
	r.dialing = !p.hasLiveConnection(r.to)
	if r.dialing && !p.allowsDial(r) {
		r.fail(kadt.Limited, 0)
		return
	}
	r.returning = !r.dialing && r.request == nil // the host has the connection, and says so at once
	var way time.Duration
	if r.dialing {
		way = time.Duration(n.world.Handshake * float64(p.node.roundTrip(r.to)))
	}
	if r.request != nil {
		way += p.node.roundTrip(r.to) / 2
	}
	r.schedule(way + r.upload(p.node, r.requestSize()))
}

// dialBack is a handshake that is broken off, so the far end takes no part in it.
func (r *rpc) dialBack() {
	from, to := r.from.node, r.to
	if to == nil || !to.listensAt(r.known) || !from.reaches(to) {
		r.fail(kadt.Unreachable, from.net.world.DialTimeout)
		return
	}
	from.lane.bytes += handshakeBytes
	r.returning = true
	r.schedule(time.Duration(from.net.world.Handshake * float64(from.roundTrip(to))))
}

func (r *rpc) requestSize() (size int) {
	if r.dialing {
		size = handshakeBytes
	}
	if r.request != nil && r.batch == nil {
		size += sizeOf(r.request)
	}
	for _, m := range r.batch {
		size += sizeOf(m)
	}
	return size
}

// upload returns the time for which a node's link delays the request or the reply.
func (r *rpc) upload(node *Node, bytes int) (delay time.Duration) {
	r.transfer, delay = node.upload(bytes)
	r.reportProgress(delay)
	return delay
}

// reportProgress tells the sender's core, for some time, that a large value is on the move.
func (r *rpc) reportProgress(during time.Duration) {
	if during <= progressGap || (r.reply.Record == nil && (r.request == nil || r.request.Record == nil)) {
		return
	}
	for after := progressGap; after < min(during, r.from.node.net.world.Config.OperationTimeout); after += progressGap {
		r.from.later(after, kadt.Event{Kind: kadt.Progressed, ID: r.id})
	}
}

// downloading reports whether the link at the far end is still busy with the transfer, and if so comes back later.
func (r *rpc) downloading() bool {
	receiver := r.to
	if r.returning {
		receiver = r.from.node
	}
	if r.failed || !r.from.alive() {
		return false
	}
	delay := receiver.download(r.transfer)
	r.transfer = transfer{}
	if delay > 0 {
		r.reportProgress(delay)
		r.schedule(delay)
	}
	return delay > 0
}

// canReach reports whether there is a way to a node that is known at some addresses.
func (p *process) canReach(to *Node, known *kadt.Peer) bool {
	return to != nil && (to.listensAt(known) || p.connectedTo(to))
}

// allowsDial reports whether the host's limits for one IP address let a send dial. Sends to one
// node share a dial.
func (p *process) allowsDial(r *rpc) bool {
	if !r.to.trouble.sharesIP() {
		return true
	}
	shares := func(other *rpc) bool { return other != r && other.to == r.to && other.holdsDial() }
	return slices.ContainsFunc(p.rpcs, shares) || p.allowsIP(r.to)
}

// hasLiveConnection is false once the host would have noticed that a connection is dead.
func (p *process) hasLiveConnection(to *Node) bool {
	if !p.knowsOf(to) {
		return false
	}
	return p.node.reaches(to) || p.node.now().Sub(max(to.downSince, p.node.downSince)) <= keepAlive
}

// holdsDial reports whether the rpc takes one of the host's connections.
func (r *rpc) holdsDial() bool { return r.dialing && (!r.failed || !r.cause.IsLocal()) }

func (r *rpc) schedule(after time.Duration) {
	from, to := r.from.node, r.to
	if r.returning {
		to = from
	}
	r.scheduled++
	from.schedule(after, r, from, to)
}

func (r *rpc) fail(cause kadt.Cause, after time.Duration) {
	if r.failed && r.cause == kadt.Aborted {
		return
	}
	r.returning, r.failed, r.cause = true, true, cause
	r.schedule(max(after, 0))
}

func (p *process) abort(id kadt.RequestID) {
	i := slices.IndexFunc(p.rpcs, func(r *rpc) bool { return r.id == id })
	if i < 0 {
		p.node.fail(fmt.Errorf("the core aborted request %d, which has had its outcome", id))
		return
	}
	p.rpcs[i].fail(kadt.Aborted, 0)
}

func (r *rpc) happen() {
	r.scheduled--
	switch {
	case r.downloading():
	case !r.returning:
		r.arrive()
	case r.from.node.frozenFor() > 0:
		r.schedule(r.from.node.frozenFor())
	case r.from.alive():
		r.land()
	}
	if l := r.from.node.lane; r.scheduled == 0 && r.settled {
		l.freeRPCs = append(l.freeRPCs, r)
	}
}

// arrive has the peer answer.
func (r *rpc) arrive() {
	from, to := r.from.node, r.to
	if !r.from.alive() {
		return
	}
	movedMeanwhile := r.dialing && !r.from.canReach(to, r.known)
	if movedMeanwhile || !from.reaches(to) {
		r.goAstray()
		return
	}
	answerer := to.wake()
	if r.dialing && answerer != nil && !answerer.knowsOf(from) && !answerer.allowsIP(from) {
		r.fail(kadt.Unreachable, from.roundTrip(to)/2)
		return
	}
	if r.dialing {
		r.dialing = false
		r.from.connect(to)
	} else if answerer != nil {
		answerer.step(kadt.Event{Kind: kadt.Heard, Peer: from.peer})
	}
	if r.returning {
		return // it was aborted meanwhile
	}

	back := from.roundTrip(to) / 2
	loss, _, _ := from.mishaps(to)
	switch {
	case r.request == nil:
		r.returning = true
		r.schedule(0)
	case answerer != nil && !answerer.serving:
		r.fail(kadt.NotServer, back)
	case !to.silent && !to.chance(loss):
		r.serve(answerer, back)
	}
}

// goAstray takes a send whose reply cannot come back. On an open connection the core times out.
func (r *rpc) goAstray() {
	from, to := r.from.node, r.to
	switch {
	case r.dialing:
		r.from.disconnect(to)
		r.fail(kadt.Unreachable, from.net.world.DialTimeout-from.now().Sub(r.sentAt))
	case r.request == nil || to.process == nil || !to.process.serving || !from.sendsTo(to):
	case to.frozenFor() > 0:
		r.schedule(min(to.frozenFor(), keepAlive)) // it waits in the socket
	default:
		_ = to.process.answer(from, r.request, &r.reply) // it takes effect, and nobody learns of that
	}
}

func (r *rpc) serve(answerer *process, back time.Duration) {
	from, to, n := r.from.node, r.to, r.from.node.net
	requests := r.batch
	if requests == nil {
		requests = []*kadt.Message{r.request}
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
			r.reply.Type, r.reply.Record = request.Type, request.Record
		case answerer == nil && !fate.Refuse:
			n.adversary.answer(to, request, &r.reply)
		case request.Watch != nil && !fate.Refuse && to.program() == "":
			r.serveHeld(answerer, back)
			return
		case fate.Refuse || answerer.answer(from, request, &r.reply) != nil:
			r.fail(kadt.Refused, back)
			return
		}
	}
	if r.request.Type != kadt.AddProvider {
		back += r.upload(to, sizeOf(&r.reply))
	}
	if r.request.Type == kadt.PutValue || r.request.Type == kadt.AddProvider || r.reply.Withdrew {
		back += to.diskDelay()
	}
	_, duplicates, late := from.mishaps(to)
	if to.chance(late) {
		back += to.between(time.Second, 8*time.Second)
	}
	r.returning = true
	r.schedule(back)
	if to.chance(duplicates) {
		r.schedule(back + to.between(0, time.Second))
	}
}

func (p *process) answer(from *Node, request, reply *kadt.Message) error {
	p.asker = from
	if request.Type != kadt.FindNode {
		p.server.Store = p.node.raw().Store
	}
	if p.node.program() != "" {
		request = &kadt.Message{Type: request.Type, Key: request.Key, Record: p.node.understood(request.Record), Providers: request.Providers}
	}
	err := p.server.Answer(context.Background(), p.node.wallTime(), p.core.Snapshot(), from.peer, request, reply)
	reply.Record = from.understood(p.node.understood(reply.Record))
	if p.node.omitsRequester() {
		reply.Providers, reply.OmitsRequester = slices.DeleteFunc(reply.Providers, func(p *kadt.Peer) bool { return p.ID() == from.ID() }), true
	}
	return err
}

// land delivers the outcome. A duplicate is delivered like the first.
func (r *rpc) land() {
	p, ev := r.from, kadt.Event{Kind: kadt.Replied, ID: r.id}
	if r.failed {
		ev = kadt.Event{Kind: kadt.Failed, ID: r.id, Cause: r.cause}
	} else if r.request != nil && r.request.Type != kadt.AddProvider {
		ev.Reply = &r.reply
	}
	switch {
	case !r.settled:
		r.settled = true
		last := len(p.rpcs) - 1
		p.rpcs[r.slot], p.rpcs[last].slot = p.rpcs[last], r.slot
		p.rpcs = p.rpcs[:last]
		if r.op != nil {
			r.op.Exchanges[r.exchange].settle(p.node.elapsed()-r.op.Began, &ev)
		}
	case r.failed:
		return
	}
	p.step(ev)
}
