package proptest

import (
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/internal/journal/digest"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

// watched is a core whose contracts and bounds are checked after every step, from
// its events and commands alone. A twin takes the same events, and must do the same.
type watched struct {
	t          *rapid.T
	params     core.Params
	core, twin *core.Core
	now        kadt.Time

	sends map[kadt.RequestID]*watchedSend
	// lastSend is the highest ID so far.
	lastSend kadt.RequestID
	ops      map[kadt.OpID]*watchedOp
	// owed holds the Judge, Supply, Load, List and Fetch commands that have no answer yet.
	owed []kadt.Command

	// opened holds the connected peers that the driver has said we dialled.
	connected, opened map[peer.ID]bool
	// proven peers have answered a FIND_NODE, or been restored.
	proven, table map[peer.ID]bool
	dials         []kadt.Time
}

type watchedSend struct {
	kadt.Command
	// at is when it was sent, and progressed when it last made progress.
	at, progressed kadt.Time
	aborted        bool
}

type watchedOp struct {
	task               *kadt.Task
	began              kadt.Time
	returned           bool
	confirmed, yielded map[peer.ID]bool
	// failed holds the peers that have failed a FIND_NODE, and so are not among the closest.
	failed map[peer.ID]bool
	// judged is the value that awaits a verdict, and valid those that passed.
	judged *kadt.Record
	valid  map[string]bool
}

func watch(t *rapid.T, params core.Params) *watched {
	w := &watched{
		t: t, params: params, now: kadtest.Epoch, sends: map[kadt.RequestID]*watchedSend{}, ops: map[kadt.OpID]*watchedOp{},
		connected: map[peer.ID]bool{}, opened: map[peer.ID]bool{}, proven: map[peer.ID]bool{}, table: map[peer.ID]bool{},
	}
	var err error
	w.core, err = core.New(w.now, params)
	require.NoError(t, err)
	w.twin, _ = core.New(w.now, params)
	return w
}

func (w *watched) step(ev kadt.Event) {
	before := w.core.Snapshot()
	own := w.noteEvent(&ev)
	commands := w.core.Step(w.now, ev, nil)
	require.Equal(w.t, hashOf(commands), hashOf(w.twin.Step(w.now, ev, nil)), "the core is deterministic")
	for _, cmd := range commands {
		w.noteCommand(cmd)
	}
	if own && len(kadtest.Of(kadt.Added, commands)) == 0 {
		require.Equal(w.t, before.Buckets(), w.core.Snapshot().Buckets(), "our own fault was held against a peer")
	}
	w.checkTable()

	status := w.core.Status(w.now)
	require.LessOrEqual(w.t, status.Known, w.params.Config.CacheEntries)
	require.Equal(w.t, len(w.sends), status.InFlight)
	require.Equal(w.t, len(w.ops), status.Operations)
	require.LessOrEqual(w.t, len(w.ops), w.params.Config.MaxOperations)
	if ev.Kind == kadt.Tick {
		w.checkDeadlines()
	}
}

func hashOf(commands []kadt.Command) (h digest.Hash) {
	for i := range commands {
		h.Command(&commands[i])
	}
	return h
}

// noteEvent reports whether ev is a failure of our own making.
func (w *watched) noteEvent(ev *kadt.Event) (own bool) {
	switch ev.Kind {
	case kadt.Start:
		if w.ops[ev.Op] == nil && ev.Task != nil && ev.Op != 0 {
			w.ops[ev.Op] = &watchedOp{task: ev.Task, began: w.now, confirmed: map[peer.ID]bool{}, yielded: map[peer.ID]bool{}, failed: map[peer.ID]bool{}, valid: map[string]bool{}}
		}
	case kadt.Connected, kadt.Disconnected:
		if ev.Peer != nil {
			id := ev.Peer.ID()
			w.connected[id] = ev.Kind == kadt.Connected
			w.opened[id] = w.connected[id] && (w.opened[id] || ev.OpenedByUs())
		}
	case kadt.Progressed:
		if send := w.sends[ev.ID]; send != nil {
			send.progressed = w.now
		}
	case kadt.Restored:
		for _, p := range ev.Peers {
			w.proven[p.ID()] = true
		}
	case kadt.Judged:
		if op := w.ops[ev.Op]; op != nil && op.judged != nil {
			op.valid[string(op.judged.Value)], op.judged = ev.Verdict != kadt.Invalid, nil
		}
	case kadt.Replied, kadt.Failed:
		send := w.sends[ev.ID]
		delete(w.sends, ev.ID)
		if send == nil || send.Request == nil {
			return false
		}
		matches := ev.Kind == kadt.Replied && ev.Reply != nil && ev.Reply.Type == send.Request.Type
		if op := w.ops[send.Op]; op != nil && send.Request.Type == kadt.FindNode && !matches && (ev.Kind != kadt.Failed || ev.Cause != kadt.Limited) {
			op.failed[send.Peer.ID()] = true
		}
		if ev.Kind == kadt.Failed {
			return ev.Cause == kadt.Limited || (ev.Cause == kadt.Aborted && w.now.Sub(send.at) < w.params.Config.RequestTimeout)
		}
		switch op := w.ops[send.Op]; {
		case send.Request.Type == kadt.FindNode && matches:
			w.proven[send.Peer.ID()] = true
		case op != nil && (send.Request.Type == kadt.AddProvider || (matches && ev.Reply.Record == send.Request.Record && ev.Reply.Type == kadt.PutValue)):
			op.confirmed[send.Peer.ID()] = true
		}
	default:
	}
	return false
}

func (w *watched) noteCommand(cmd kadt.Command) {
	t, op := w.t, w.ops[cmd.Op]
	require.True(t, cmd.Op == 0 || op != nil, "%v for an operation that is not under way", cmd.Kind)
	switch cmd.Kind {
	case kadt.Send:
		w.noteSend(cmd)
	case kadt.Abort:
		require.Contains(t, w.sends, cmd.ID, "only a send without an outcome is aborted")
		require.False(t, w.sends[cmd.ID].aborted, "and only once")
		w.sends[cmd.ID].aborted = true
	case kadt.Found:
		if cmd.Peer == nil {
			require.True(t, op.valid[string(cmd.Record.Value)], "only a valid value is passed on")
			break
		}
		require.False(t, op.yielded[cmd.Peer.ID()], "each provider is passed on once")
		op.yielded[cmd.Peer.ID()] = true
		require.True(t, op.task.Count <= 0 || len(op.yielded) <= op.task.Count, "no more providers than the count")
	case kadt.Return, kadt.Done:
		require.False(t, cmd.Kind == kadt.Return && op.returned, "an operation returns once")
		if cmd.Kind == kadt.Return && (op.task.Kind == kadt.TaskPutValue || op.task.Kind == kadt.TaskProvide) {
			closest := min(w.params.Config.BucketSize, len(op.confirmed)+w.freshWrites(cmd.Op))
			require.Greater(t, 2*len(op.confirmed), closest, "a write returns at a majority")
		}
		op.returned = true
		if cmd.Kind == kadt.Done {
			delete(w.ops, cmd.Op)
		}
		if (op.task.Kind == kadt.TaskPutValue || op.task.Kind == kadt.TaskProvide) && cmd.Result.Err == nil {
			require.NotEmpty(t, cmd.Result.Peers, "a write that nobody took is an error")
			require.ElementsMatch(t, slices.Collect(maps.Keys(op.confirmed)), kadtest.IDs(cmd.Result.Peers), "the holders are those who confirmed")
		}
	case kadt.Settled:
		require.True(t, op.returned, "only a write that has returned is settled")
		require.ElementsMatch(t, slices.Collect(maps.Keys(op.confirmed)), kadtest.IDs(cmd.Result.Peers), "the holders are those who confirmed")
	case kadt.Added, kadt.Removed:
		require.Equal(t, cmd.Kind == kadt.Removed, w.table[cmd.Peer.ID()])
		require.True(t, w.proven[cmd.Peer.ID()], "a server enters only after it has answered a FIND_NODE")
		w.table[cmd.Peer.ID()] = true
		if cmd.Kind == kadt.Removed {
			delete(w.table, cmd.Peer.ID())
		}
	case kadt.Judge:
		w.owed = append(w.owed, cmd)
		if op != nil {
			op.judged = cmd.Record
		}
	case kadt.Disconnect:
		require.True(t, w.opened[cmd.Peer.ID()], "only a connection of ours is given up")
		for _, send := range w.sends {
			require.NotEqual(t, cmd.Peer.ID(), send.Peer.ID(), "and only an idle one")
		}
	case kadt.Supply, kadt.Load, kadt.List, kadt.Fetch:
		w.owed = append(w.owed, cmd)
	case kadt.Run:
		t.Fatal("Run reached the driver")
	default:
	}
}

// freshWrites counts an operation's writes that cannot be overdue yet.
func (w *watched) freshWrites(op kadt.OpID) (n int) {
	cfg := &w.params.Config
	for _, send := range w.sends {
		// One that had to wait for its peer's slots may be overdue from the start.
		fresh := w.now.Sub(send.at) < cfg.MinPatience && cfg.MaxInFlightPerPeer > 2
		if send.Op == op && send.Request.Type != kadt.FindNode && fresh && !w.ops[op].failed[send.Peer.ID()] {
			n++
		}
	}
	return n
}

func (w *watched) noteSend(cmd kadt.Command) {
	t, cfg, id := w.t, &w.params.Config, cmd.Peer.ID()
	require.Greater(t, cmd.ID, w.lastSend)
	require.NotEqual(t, w.params.Self, id, "we never ask ourselves")
	toPeer := 0
	for _, other := range w.sends {
		if other.Peer.ID() == id {
			toPeer++
		}
	}
	require.Less(t, toPeer, cfg.MaxInFlightPerPeer)
	require.Less(t, len(w.sends), cfg.MaxInFlight)
	if toPeer == 0 && !w.connected[id] {
		w.dials = append(slices.DeleteFunc(w.dials, func(at kadt.Time) bool { return w.now.Sub(at) >= time.Second }), w.now)
		require.LessOrEqual(t, len(w.dials), cfg.DialsPerSecond)
		w.checkDialsUnderWay()
	}
	if cmd.Op != 0 && cmd.Request != nil {
		require.NotNil(t, w.params.Swarm.Direct(cmd.Peer), "a lookup stays within the swarm's scope")
	}
	w.lastSend, w.sends[cmd.ID] = cmd.ID, &watchedSend{Command: cmd, at: w.now}
}

// checkDialsUnderWay holds before a new dial.
func (w *watched) checkDialsUnderWay() {
	dialing := map[peer.ID]bool{}
	for _, send := range w.sends {
		if !send.aborted && !w.connected[send.Peer.ID()] {
			dialing[send.Peer.ID()] = true
		}
	}
	if limit := w.params.HostConnections; limit > 0 {
		require.Less(w.t, len(dialing), max(limit*2/3, 1), "dials take two thirds of the host's limit at most")
	}
}

func (w *watched) checkTable() {
	var table []*kadt.Peer
	for _, p := range w.core.Status(w.now).Table {
		if !w.table[p.ID()] || !fits(table, p, w.params.Swarm, w.params.Config.BucketSize) {
			w.t.Fatalf("%v is in the table against its rules", p.Info())
		}
		table = append(table, p)
	}
	require.Len(w.t, table, len(w.table))
}

// checkDeadlines holds after a Tick.
func (w *watched) checkDeadlines() {
	cfg := &w.params.Config
	due, ok := w.core.Deadline()
	require.True(w.t, !ok || due > w.now, "a tick leaves no deadline in the past")
	for _, send := range w.sends {
		if timeout := max(send.at, send.progressed).Add(cfg.RequestTimeout); send.Batch == nil && !send.aborted {
			require.True(w.t, ok && due <= timeout, "every request has a deadline")
		}
	}
	for _, op := range w.ops {
		limit := cfg.OperationTimeout
		if op.task.Kind == kadt.TaskProvideMany {
			limit *= 10 // that of each of its pages
		}
		if op.task.Kind != kadt.TaskJoin {
			require.True(w.t, ok && due <= max(op.began, w.now).Add(limit), "every operation has a deadline")
		}
	}
	require.Empty(w.t, w.core.Step(w.now, kadt.Event{Kind: kadt.Tick}, nil), "a step leaves nothing waiting")
}
