package query_test

import (
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
)

var (
	target = kadt.NewTarget("/v/key")
	// near[i] is the i-th closest to the target.
	near = kadtest.Nearest(target.Key, 64)
)

// ranks returns the IDs of near[i] for each i.
func ranks(indices ...int) (ids []peer.ID) {
	for _, i := range indices {
		ids = append(ids, near[i].ID())
	}
	return ids
}

// harness plays the core's part for one operation, with k = 4, α = 2 and β = 2.
type harness struct {
	t       *testing.T
	machine kadt.Machine
	// last has the commands of the last step, and all those of every step.
	last, all []kadt.Command
	pending   []pending
}

type pending struct {
	kadt.Command
	late bool
}

func start(t *testing.T, task kadt.Task, seeds []*kadt.Peer, change ...func(*query.Setting)) *harness {
	cfg := kadt.DefaultConfig()
	cfg.BucketSize, cfg.Alpha, cfg.Beta = 4, 2, 2
	setting := query.Setting{Self: kadtest.Peer(0).Key(), Swarm: new(kadt.Private("/test")), Config: &cfg, Seeds: seeds}
	for _, f := range change {
		f(&setting)
	}
	if task.Target.Preimage == "" {
		task.Target = target
	}
	h := &harness{t: t, machine: query.New(kadtest.Epoch, &task, setting)}
	return h.step(kadt.Event{Kind: kadt.Start})
}

func (h *harness) step(ev kadt.Event) *harness {
	h.last = h.machine.Step(kadtest.Epoch, ev, nil)
	h.all = append(h.all, h.last...)
	for _, cmd := range kadtest.Of(kadt.Send, h.last) {
		h.pending = append(h.pending, pending{Command: cmd})
	}
	return h
}

// settle delivers an event about the oldest request to p.
func (h *harness) settle(p *kadt.Peer, ev kadt.Event) *harness {
	h.t.Helper()
	i := slices.IndexFunc(h.pending, func(r pending) bool { return r.Peer.ID() == p.ID() })
	require.GreaterOrEqual(h.t, i, 0, "no request to that peer is out")
	r := h.pending[i]
	ev.Peer, ev.Request, ev.Late = r.Peer, r.Request, r.late
	if r.Request != nil {
		ev.Request = new(*r.Request) // a copy must do as well
	}
	if ev.Kind == kadt.Overdue {
		h.pending[i].late = true
	} else {
		h.pending = slices.Delete(h.pending, i, i+1)
	}
	return h.step(ev)
}

func (h *harness) reply(p *kadt.Peer, closer ...*kadt.Peer) *harness {
	h.t.Helper()
	return h.answer(p, kadt.Message{Closer: closer})
}

func (h *harness) answer(p *kadt.Peer, reply kadt.Message) *harness {
	h.t.Helper()
	return h.settle(p, kadt.Event{Kind: kadt.Replied, Reply: &reply})
}

func (h *harness) fail(p *kadt.Peer, cause kadt.Cause) *harness {
	h.t.Helper()
	return h.settle(p, kadt.Event{Kind: kadt.Failed, Cause: cause})
}

func (h *harness) overdue(p *kadt.Peer) *harness {
	h.t.Helper()
	return h.settle(p, kadt.Event{Kind: kadt.Overdue})
}

// asks checks whom the last step sent to.
func (h *harness) asks(indices ...int) *harness {
	h.t.Helper()
	require.Equal(h.t, ranks(indices...), kadtest.To(kadt.Send, h.last))
	return h
}

// sent returns who has been sent a type of message so far.
func (h *harness) sent(t kadt.MessageType) (ids []peer.ID) {
	for _, cmd := range kadtest.Of(kadt.Send, h.all) {
		if cmd.Request != nil && cmd.Request.Type == t {
			ids = append(ids, cmd.Peer.ID())
		}
	}
	return ids
}

// result returns that of the only Return or Done so far, or nil if there is none.
func (h *harness) result(kind kadt.CommandKind) *kadt.Result {
	h.t.Helper()
	ends := kadtest.Of(kind, h.all)
	require.LessOrEqual(h.t, len(ends), 1)
	if len(ends) == 0 {
		return nil
	}
	return ends[0].Result
}

// drain settles every request with what answer returns. Nil is a refusal.
func (h *harness) drain(answer func(kadt.Command) *kadt.Message) *harness {
	for len(h.pending) > 0 {
		if cmd := h.pending[0].Command; answer(cmd) == nil {
			h.fail(cmd.Peer, kadt.Refused)
		} else {
			h.answer(cmd.Peer, *answer(cmd))
		}
	}
	return h
}

// honest answers as a peer who knows all of a swarm does.
func honest(swarm []*kadt.Peer) func(kadt.Command) *kadt.Message {
	return func(cmd kadt.Command) *kadt.Message {
		others := slices.DeleteFunc(kadtest.Sorted(kadt.KeyOf(cmd.Request.Key), swarm), func(p *kadt.Peer) bool { return p == cmd.Peer })
		return &kadt.Message{Closer: others[:min(4, len(others))]}
	}
}
