package sim

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Trace is one operation, step by step, as it looked from outside the core.
type Trace struct {
	// Op is the node's number for the operation.
	Op     kadt.OpID
	Kind   kadt.TaskKind
	Target kadt.Target
	// Purpose is empty for a call, and says why a node has done a chore: see Replayed.Chores.
	Purpose string
	// Began counts from the start of the run. The other times count from Began.
	Began time.Duration
	// Returned says that the caller has been let go, after Latency, and Done that
	// the work in the background is over too.
	Returned, Done bool
	Latency        time.Duration
	// FirstFound is when the first provider or value came, if one did.
	FirstFound time.Duration
	Providers  []peer.ID
	// Result is as of the return, and then as of the end.
	Result kadt.Result
	// ResultUnknown marks a call from a journal that has not recorded its result.
	ResultUnknown bool
	Exchanges     []Exchange
}

// Exchange is one request of an operation.
type Exchange struct {
	Peer peer.ID
	// Request is the type of message, "dial", or "FIND_NODE nearby" for a question
	// about another key of the neighbourhood. It is "a request" where a journal does not say.
	Request string
	// Shared is the length of the prefix that the peer shares with the target.
	Shared int
	// Outcome is "replied" or the cause of failure, from Ended on, and until then empty.
	Outcome     string
	Sent, Ended time.Duration
	// Referrals counts the peers that the reply named.
	Referrals int
}

// unknownType and unknownRequest stand for a request whose type a journal has not recorded.
const (
	unknownType    kadt.MessageType = -1
	unknownRequest                  = "a request"
)

// Follower returns a function that writes the trace, for a driver other than the simulator.
// It takes the operation's events and commands in their order, one at a time, with the other nil.
func (t *Trace) Follower() func(at time.Duration, ev *kadt.Event, cmd *kadt.Command) {
	exchanges := map[kadt.RequestID]int{}
	return func(at time.Duration, ev *kadt.Event, cmd *kadt.Command) {
		switch {
		case ev != nil && ev.Kind == kadt.Start:
			t.Op, t.Kind, t.Target, t.Began = ev.Op, ev.Task.Kind, ev.Task.Target, at
		case ev != nil:
			if i, sent := exchanges[ev.ID]; sent && (ev.Kind == kadt.Replied || ev.Kind == kadt.Failed) {
				t.Exchanges[i].settle(at-t.Began, ev)
			}
		case cmd.Kind == kadt.Send:
			exchanges[cmd.ID] = t.sent(at, cmd)
		case cmd.Kind == kadt.Found, cmd.Kind == kadt.Return, cmd.Kind == kadt.Done:
			t.note(at, cmd)
		}
	}
}

// sent adds an exchange, and returns its index.
func (t *Trace) sent(at time.Duration, cmd *kadt.Command) int {
	e := Exchange{Peer: cmd.Peer.ID(), Request: "dial", Shared: t.Target.Key.CommonPrefixLength(cmd.Peer.Key()), Sent: at - t.Began}
	switch {
	case cmd.Request == nil:
	case cmd.Request.Type == unknownType:
		e.Request = unknownRequest
	case cmd.Request.Type == kadt.FindNode && cmd.Request.Key != t.Target.Preimage && t.Target.Preimage != "":
		e.Request = "FIND_NODE nearby"
	default:
		e.Request = cmd.Request.Type.String()
	}
	t.Exchanges = append(t.Exchanges, e)
	return len(t.Exchanges) - 1
}

func (e *Exchange) settle(after time.Duration, ev *kadt.Event) {
	e.Ended, e.Outcome = after, "replied"
	if ev.Kind == kadt.Failed {
		e.Outcome = ev.Cause.String()
	} else if ev.Reply != nil {
		e.Referrals = len(ev.Reply.Closer)
		if e.Request == unknownRequest {
			e.Request = ev.Reply.Type.String()
		}
	}
}

// note takes a Found, Return or Done.
func (t *Trace) note(at time.Duration, cmd *kadt.Command) {
	if cmd.Kind == kadt.Found {
		if t.FirstFound == 0 {
			t.FirstFound = max(at-t.Began, 1)
		}
		if cmd.Peer != nil {
			t.Providers = append(t.Providers, cmd.Peer.ID())
		}
		return
	}
	t.Done, t.ResultUnknown = cmd.Kind == kadt.Done, cmd.Result == nil
	if cmd.Result != nil {
		t.Result = *cmd.Result
	}
	if !t.Returned {
		t.Returned, t.Latency = true, at-t.Began
	}
}
