package handon

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
)

// forProbe is the purpose of a question to a newcomer that has hung up.
const forProbe = "hand-on probe"

// planGap is the least time between two plans, each of which lists the store.
const planGap = 2 * time.Second

// Params is the part of a node that handing on needs.
type Params struct {
	Self   kadt.Target
	Config *kadt.Config
	Table  *routing.Table
	Book   *peers.Book
	Mode   *routing.ModeSwitch
	Random *rand.Rand
}

// Upkeep hands values on when the table changes. It rests until [kadt.StoreOpened], and
// sends nothing for as long as the table stays the same.
//
//	the table changes ──► List ──► Listed ──► a plan ──► deliveries
type Upkeep struct {
	params Params
	// seen is the table's snapshot when members last followed it. It is nil while we rest.
	seen    *routing.Snapshot
	members members
	// planned is the view of the last plan. We take its servers to have their values, or to
	// be getting them.
	planned view
	// lastPlan is when that was made, and nextPlan is kadt.Never while a List is out.
	lastPlan, nextPlan kadt.Time
	listing            bool
	// owed says that the table has changed while we were no server, and had values.
	owed       bool
	deliveries deliveries
}

// NewUpkeep returns a machine that rests.
func NewUpkeep(params Params) *Upkeep {
	window := (params.Config.MaxInFlightPerPeer + 1) / 2 // upkeep's share
	return &Upkeep{params: params, deliveries: newDeliveries(params, window, maxAttempts)}
}

func (u *Upkeep) resting() bool { return u.seen == nil }

// Step implements [kadt.Machine].
func (u *Upkeep) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if u.resting() && ev.Kind == kadt.StoreOpened {
		u.begin(now)
	}
	if u.resting() {
		return out
	}
	changed := u.followTable(now)
	switch {
	case ev.Kind == kadt.Identified:
		changed = u.returned(now, ev.Peer) || changed
	case ev.Kind == kadt.Disconnected:
		out = u.probeIfYoung(now, ev.Peer, out)
	case ev.Kind == kadt.Listed && u.listing:
		u.plan(now, ev.Page.Heads)
		changed = true
	}
	if changed && !u.listing {
		u.nextPlan = max(u.members.due(now), u.lastPlan.Add(planGap))
	}
	if now >= u.planTime() {
		u.listing, u.nextPlan = true, kadt.Never
		out = append(out, kadt.Command{Kind: kadt.List, Page: &kadt.Page{}})
	}
	return u.deliveries.step(now, &ev, out)
}

// Deadline implements [kadt.Machine].
func (u *Upkeep) Deadline() (kadt.Time, bool) {
	switch {
	case u.resting():
		return kadt.Never.Due()
	case u.params.Table.Snapshot() != u.seen:
		return 0, true
	default:
		return min(u.planTime(), u.deliveries.due).Due()
	}
}

func (u *Upkeep) planTime() kadt.Time {
	if u.owed && !u.listing && u.params.Mode.Serving() {
		return min(u.nextPlan, u.lastPlan.Add(planGap))
	}
	return u.nextPlan
}

// begin takes the table as it is for the first view. After a restart that is the saved
// table, so the next plan makes up for what has changed meanwhile.
func (u *Upkeep) begin(now kadt.Time) {
	u.followTable(now.Add(-minProbation))
	u.planned, _ = u.members.advance(now)
	u.nextPlan = kadt.Never
}

// followTable reports whether the table may have changed.
func (u *Upkeep) followTable(now kadt.Time) bool {
	snapshot := u.params.Table.Snapshot()
	if snapshot == u.seen {
		return false
	}
	u.seen = snapshot
	u.members.follow(now, u.params.Table.Peers(), u.params.Config.BucketSize)
	u.members.noteSilent(now, slices.Concat(snapshot.Buckets()...))
	u.deliveries.readdress(u.params.Table)
	return true
}

// returned notes that there is a new connection with a peer, as after its restart. Either side may
// be the first to dial. It reports whether that is news.
func (u *Upkeep) returned(now kadt.Time, p *kadt.Peer) bool {
	m := u.members.find(p)
	if m == nil || !m.admitted || m.returned != 0 {
		return false
	}
	m.returned = now
	if len(u.members.all) <= 2*u.params.Config.BucketSize {
		m.doubted = max(m.doubted, now.Add(maxProbation)) // it may have been away too briefly to be missed
	}
	return true
}

// probeIfYoung finds out at once whether a server that was just due values has left, so
// that it counts as a strike before the next one is served. The table takes the outcome.
func (u *Upkeep) probeIfYoung(now kadt.Time, p *kadt.Peer, out []kadt.Command) []kadt.Command {
	m := u.members.find(p)
	if m == nil || !m.young(now) || m.probed {
		return out
	}
	m.probed = true
	question := &kadt.Message{Type: kadt.FindNode, Key: u.params.Self.Preimage, Tag: kadt.Tag{Purpose: forProbe}}
	return append(out, kadt.NewSend(m.peer, question))
}

// plan works out what we owe for the changes since the last plan.
func (u *Upkeep) plan(now kadt.Time, keys []uint64) {
	before := u.planned
	after, returned := u.members.advance(now)
	u.lastPlan, u.listing = now, false
	if len(keys) > 0 && !u.params.Mode.Serving() {
		u.owed = true
		return
	}
	u.planned, u.owed = after, false
	if len(keys) == 0 {
		return
	}

	var p plan
	c := newChange(u.params.Self.Key.Head(), u.params.Config.BucketSize, before, after)
	c.undoubted = u.members.undoubted(now)
	held := c.runs(keys)
	if !slices.Equal(before.heads, after.heads) {
		for _, keys := range held {
			c.planEntrants(&p, keys)
		}
	}
	for _, d := range p.duties {
		if d.to != nil && !before.has(d.to.Key().Head()) {
			m := u.members.find(d.to)
			m.served = cmp.Or(m.served, now)
		}
	}
	for _, server := range returned {
		c.planRestart(&p, server, held)
	}
	u.deliveries.add(now, &p)
}
