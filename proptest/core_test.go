package proptest

import (
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

// coreKeepsItsContracts gives a core events in any order, sensible or not, and
// then behaves until all that was started has ended.
func coreKeepsItsContracts(t *rapid.T) {
	params := core.Params{Self: cast[0].ID(), Swarm: swarms.Draw(t, "swarm"), Config: configs.Draw(t, "config"), Seed: rapid.Uint64().Draw(t, "seed")}
	params.HostConnections = connectionLimits.Draw(t, "connection limit")
	params.HostInbound = params.HostConnections / 2
	params.DialsBack = rapid.Bool().Draw(t, "dials back")
	w := watch(t, params)
	if rapid.IntRange(0, 4).Draw(t, "joined") > 0 {
		w.step(kadt.NewRestored(cast[1:rapid.IntRange(1, 30).Draw(t, "table")], true))
	}
	if rapid.Bool().Draw(t, "store") {
		w.step(kadt.NewStoreOpened(false))
	}
	var lastOp kadt.OpID
	anyOp := func() kadt.OpID { return kadt.OpID(rapid.IntRange(0, int(lastOp)+1).Draw(t, "op")) }
	t.Repeat(map[string]func(*rapid.T){
		"start": func(t *rapid.T) {
			lastOp++
			w.step(kadt.Event{Kind: kadt.Start, Op: lastOp, Task: tasks.Draw(t, "task")})
		},
		"cancel":   func(*rapid.T) { w.step(kadt.Event{Kind: kadt.Cancel, Op: anyOp()}) },
		"outcome":  func(*rapid.T) { w.settle(1) },
		"outcomes": func(*rapid.T) { w.settle(12) },
		"owed":     func(*rapid.T) { w.pay() },
		"deadline": func(*rapid.T) { w.wait() },
		"leap": func(t *rapid.T) {
			w.now = w.now.Add(rapid.SampledFrom([]time.Duration{time.Millisecond, time.Second, 11 * time.Second, 5 * time.Minute}).Draw(t, "time"))
			w.step(kadt.Event{Kind: kadt.Tick})
		},
		"host": func(t *rapid.T) {
			kind := rapid.SampledFrom([]kadt.EventKind{kadt.Connected, kadt.Disconnected, kadt.Identified, kadt.Identified, kadt.Heard}).Draw(t, "kind")
			w.step(kadt.Event{Kind: kind, Peer: peers.Draw(t, "peer"), Yes: rapid.IntRange(0, 3).Draw(t, "server") > 0, Inbound: rapid.Bool().Draw(t, "inbound")})
		},
		"steer": func(t *rapid.T) {
			kind := rapid.SampledFrom([]kadt.EventKind{kadt.Pause, kadt.Resume, kadt.Resume, kadt.Resume, kadt.SetMode}).Draw(t, "kind")
			w.step(kadt.Event{Kind: kind, Mode: kadt.Mode(rapid.IntRange(0, 4).Draw(t, "mode"))})
		},
		"recalled": func(t *rapid.T) {
			// A saved page may be of any age, and need not fit the swarm's present rules.
			ago := rapid.Map(rapid.IntRange(-1, 200), func(minutes int) kadt.Time { return w.now.Add(time.Duration(-minutes) * time.Minute) })
			page := &kadt.Page{From: peers.Draw(t, "cell").Key().Head(), Before: ago.Draw(t, "surveyed")}
			for _, p := range rapid.SliceOfN(peers, 0, 8).Draw(t, "servers") {
				page.Servers = append(page.Servers, kadt.Server{
					Peer: p, Named: ago.Draw(t, "named"), Answered: ago.Draw(t, "answered"), Failed: ago.Draw(t, "failed"), Listed: rapid.Bool().Draw(t, "listed"),
				})
			}
			w.step(kadt.Event{Kind: kadt.Recalled, Page: page})
		},
		"anything": func(t *rapid.T) {
			ev := kadt.Event{
				Kind: kadt.EventKind(rapid.IntRange(0, int(kadt.Skipped)).Draw(t, "kind")), Op: anyOp(), Yes: rapid.Bool().Draw(t, "yes"),
				ID: kadt.RequestID(rapid.IntRange(0, int(w.lastSend)+1).Draw(t, "id")), Peers: rapid.SliceOfN(peers, 0, 3).Draw(t, "peers"),
			}
			if rapid.Bool().Draw(t, "filled") {
				ev.Peer, ev.Reply, ev.Page = peers.Draw(t, "peer"), &kadt.Message{Type: kadt.FindNode}, &kadt.Page{Job: rapid.IntRange(-1, 10).Draw(t, "job")}
			}
			w.step(ev)
		},
	})

	w.step(kadt.Event{Kind: kadt.Resume})
	for _, id := range slices.Sorted(maps.Keys(w.ops)) {
		if w.ops[id] != nil && w.ops[id].task.Kind == kadt.TaskJoin {
			w.step(kadt.Event{Kind: kadt.Cancel, Op: id})
		}
	}
	for limit := w.now.Add(time.Hour); len(w.ops)+len(w.sends)+w.core.Status(w.now).Queued > 0; {
		require.Less(t, w.now, limit, "the core never comes to rest")
		w.pay()
		if len(w.sends) == 0 {
			w.wait()
		}
		for _, id := range slices.Sorted(maps.Keys(w.sends)) {
			w.step(kadt.Event{Kind: kadt.Failed, ID: id, Cause: kadt.NotServer})
		}
	}
	maps.DeleteFunc(w.connected, func(_ peer.ID, connected bool) bool { return !connected })
	require.Equal(t, len(w.connected), w.core.Status(w.now).Tracked, "nothing is remembered of a peer that has gone")
}

var tasks = rapid.Custom(func(t *rapid.T) *kadt.Task {
	task := &kadt.Task{
		Kind: kadt.TaskKind(rapid.IntRange(0, int(kadt.TaskJoin)).Draw(t, "kind")), Target: cast[rapid.IntRange(1, 4).Draw(t, "target")].Target(),
		Count: rapid.IntRange(0, 4).Draw(t, "count"), Peers: rapid.SliceOfN(rapid.SampledFrom(cast[1:]), 0, 2).Draw(t, "own"),
	}
	switch rapid.IntRange(0, 7).Draw(t, "other kind") {
	case 0:
		task.Kind = kadt.TaskHandOver
	case 1:
		task.Kind, task.Peers = kadt.TaskProvideMany, cast[:1]
		for _, p := range kadtest.Sorted(kadt.Key{}, cast[:rapid.IntRange(0, 12).Draw(t, "keys")]) {
			task.Items = append(task.Items, kadt.Item{Target: p.Target()})
		}
	}
	if task.Kind == kadt.TaskPutValue || rapid.Bool().Draw(t, "own value") {
		task.Value = []byte("v0")
	}
	return task
})

func (w *watched) wait() {
	if due, ok := w.core.Deadline(); ok {
		w.now = max(w.now, due)
	}
	w.step(kadt.Event{Kind: kadt.Tick})
}

// settle gives up to n sends an outcome.
func (w *watched) settle(n int) {
	for t := w.t; n > 0 && len(w.sends) > 0; n-- {
		send := w.sends[rapid.SampledFrom(slices.Sorted(maps.Keys(w.sends))).Draw(t, "send")]
		ev := kadt.Event{Kind: kadt.Replied, ID: send.ID}
		switch fate := rapid.IntRange(0, 7).Draw(t, "fate"); {
		case send.aborted && fate > 0:
			ev.Kind, ev.Cause = kadt.Failed, kadt.Aborted
		case fate > 5:
			ev.Kind, ev.Cause = kadt.Failed, kadt.Cause(rapid.IntRange(0, int(kadt.Limited)).Draw(t, "cause"))
		case send.Request == nil:
		case send.Request.Type == kadt.PutValue && fate < 5:
			ev.Reply = send.Request
		default:
			some := rapid.SliceOfN(peers, 0, 6)
			ev.Reply = &kadt.Message{Type: send.Request.Type, Closer: some.Draw(t, "closer"), Providers: some.Draw(t, "providers")}
			if version := rapid.SampledFrom([]string{"", "v1", "v2", "junk"}).Draw(t, "value"); version != "" {
				ev.Reply.Record = &kadt.Record{Key: send.Request.Key, Value: []byte(version), Stamp: rapid.Uint64Max(2).Draw(t, "stamp")}
			}
		}
		w.step(ev)
	}
}

// pay answers what the core has asked of its driver.
func (w *watched) pay() {
	owed := w.owed
	w.owed = nil
	for _, cmd := range owed {
		switch cmd.Kind {
		case kadt.Judge:
			verdict := kadt.Invalid
			if (kadtest.Versions{}).Validate("", cmd.Record.Value) == nil {
				verdict = kadt.Verdict(rapid.IntRange(int(kadt.Worse), int(kadt.Tied)).Draw(w.t, "verdict"))
			}
			w.step(kadt.Event{Kind: kadt.Judged, Op: cmd.Op, Verdict: verdict})
		case kadt.Supply:
			w.step(kadt.Event{Kind: kadt.Supplied, Peers: rapid.SliceOfN(peers, 0, 3).Draw(w.t, "bootstrap")})
		case kadt.List, kadt.Fetch:
			w.readHeld(cmd)
		default:
			page := *cmd.Page
			for _, p := range kadtest.Sorted(kadt.Key{}, cast[:rapid.IntRange(0, 8).Draw(w.t, "items")]) {
				if head := p.Key().Head(); page.From <= head && head <= page.To {
					value := rapid.SampledFrom([][]byte{nil, nil, []byte("v0")}).Draw(w.t, "kept value")
					page.Items = append(page.Items, kadt.Item{Target: p.Target(), Value: value})
				}
			}
			w.step(kadt.NewLoaded(&page, cast[0], nil))
		}
	}
}

// readHeld answers from a store that holds some of the cast's IDs, and not always the same.
func (w *watched) readHeld(cmd kadt.Command) {
	ev := kadt.Event{Kind: kadt.Listed, Op: cmd.Op, Page: &kadt.Page{Job: cmd.Page.Job}}
	held := kadtest.Sorted(kadt.Key{}, cast[:rapid.IntRange(0, 6).Draw(w.t, "values")])
	if cmd.Kind == kadt.Fetch {
		ev.Kind, ev.Page.Heads = kadt.Fetched, cmd.Page.Heads[:rapid.IntRange(0, len(cmd.Page.Heads)).Draw(w.t, "read")]
	}
	for _, p := range held {
		if head := p.Key().Head(); cmd.Kind == kadt.List {
			ev.Page.Heads = append(ev.Page.Heads, head)
		} else if slices.Contains(ev.Page.Heads, head) {
			ev.Page.Items = append(ev.Page.Items, kadt.Item{Target: p.Target(), Value: []byte("v1"), Published: kadtest.Epoch})
		}
	}
	w.step(ev)
}
