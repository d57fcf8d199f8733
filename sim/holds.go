package sim

import (
	"context"
	"time"

	"github.com/kadenza-dht/kadenza/internal/rawnode"
	"github.com/kadenza-dht/kadenza/kadt"
)

// heldRead is a read with a Watch at its server. Until it is answered, nothing but that node has a part in it.
type heldRead struct {
	server  *process
	from    *kadt.Peer
	request *kadt.Message
	hold    *rawnode.Hold
	// alarm is when the next look is scheduled for.
	alarm kadt.Time
	// answered takes the reply, or nil if the server has refused. It is nil afterwards.
	answered func(*kadt.Message)
}

func (p *process) hold(from *Node, request *kadt.Message, answered func(*kadt.Message)) {
	h := &heldRead{server: p, from: from.peer, request: request, answered: answered}
	h.hold = p.node.raw().Hold(p.node.wallTime(), from.ID(), request, func() { h.lookAfter(0) })
	h.happen()
}

func (h *heldRead) lookAfter(delay time.Duration) {
	node := h.server.node
	node.schedule(delay, h, node, node)
}

func (h *heldRead) happen() {
	p, node := h.server, h.server.node
	switch {
	case h.answered == nil || !p.alive():
		return
	case node.frozenFor() > 0:
		h.lookAfter(node.frozenFor())
		return
	}
	p.server.Store = node.raw().Store
	reply, offered := &kadt.Message{}, p.serving || h.from.ID() == node.ID()
	if !offered || p.server.Answer(context.Background(), node.wallTime(), p.core.Snapshot(), h.from, h.request, reply) != nil {
		reply = nil
	} else if until, waits := h.hold.Settle(node.wallTime(), reply); waits {
		if node.now() >= h.alarm || node.now().Add(until.Sub(node.wallTime())) < h.alarm {
			h.alarm = node.now().Add(until.Sub(node.wallTime()))
			h.lookAfter(h.alarm.Sub(node.now()))
		}
		return
	}
	h.hold.Release()
	answered := h.answered
	h.answered = nil
	answered(reply)
}

// serveHeld is [rpc.serve] for a read with a Watch. The reply is lost if the connection has been meanwhile.
func (r *rpc) serveHeld(answerer *process, back time.Duration) {
	from, to := r.from.node, r.to
	r.scheduled++
	answerer.hold(from, r.request, func(reply *kadt.Message) {
		var delay time.Duration
		if reply != nil {
			_, delay = to.upload(sizeOf(reply))
		}
		to.schedule(back+delay, deed(func() {
			r.scheduled--
			switch {
			case r.returning || !r.from.alive() || !from.reaches(to):
			case reply == nil:
				r.fail(kadt.Refused, 0)
			default:
				r.reply, r.returning = *reply, true
				r.schedule(0)
			}
		}), from, to)
	})
}

// breakHolds fails the reads that a node holds for the process, whose connection to it has closed.
func (p *process) breakHolds(at *Node) {
	for _, r := range p.rpcs {
		if r.to == at && r.request.Blocks() && !r.returning && !r.dialing {
			r.fail(kadt.Unreachable, 0)
		}
	}
}

// askSelf carries out a [kadt.AskSelf] command.
func (p *process) askSelf(cmd *kadt.Command) {
	op := cmd.Op
	p.hold(p.node, cmd.Request, func(reply *kadt.Message) { p.soon(kadt.Event{Kind: kadt.SelfAnswered, Op: op, Reply: reply}) })
}
