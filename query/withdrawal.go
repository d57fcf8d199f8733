package query

import (
	"fmt"
	"math/bits"
	"slices"

	"github.com/ipfs/go-libdht/kad/trie"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// A server first gets a request with firstKeys keys, and the others once it has shown that it understands.
	firstKeys = 32
	// maxWithdrawalBytes keeps a request within the 16 KiB that rust-libp2p reads. keyOverhead is a key's tag and length.
	maxWithdrawalBytes, keyOverhead = 15 << 10, 3
)

// withdrawal takes the provider records of one region's keys back. A key goes to two kinds of server:
//
//   - Its closest, of which a majority must confirm. They get it whether or not they hold the record, since an
//     announcement may still be on its way to them. A silent holder counts among them, unless another takes its place.
//   - Each holder in the node's ledger that may have been sent it. Those that fail are owed it.
//
// With Task.Via there is no survey, and it goes to those holders alone.
type withdrawal struct {
	survey
	// recipients is nil during the survey. A request's tag has the index of its recipient.
	recipients []*recipient
	byKey      map[kadt.Key]*recipient
	// closestTo has the servers near each item that the survey covers, closest first. It has more than k
	// if some are slow, since those may prove dead.
	closestTo [][]*recipient
	refusals  reasons
}

type recipient struct {
	peer *kadt.Peer
	// keys are those that have not been sent yet.
	keys []string
	// open counts its requests without an outcome, and slow says that one is overdue.
	open int
	slow bool
	// alive says that it has answered something, and inLedger that it may hold some of the keys.
	alive, inLedger bool
	// radius is the ledger's.
	radius uint64
	// failed says that a request has, and unable that it has taken one for a plain read.
	failed, unable bool
}

func (r *recipient) confirmed() bool { return r.open == 0 && !r.failed && !r.unable }

func (r *recipient) dead() bool { return r.failed && !r.alive }

func newWithdrawal(now kadt.Time, task *kadt.Task, s Setting) *withdrawal {
	w := &withdrawal{}
	w.beginSurvey(now, task, s, spanOf(task))
	return w
}

// Step implements [kadt.Machine].
func (w *withdrawal) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if w.done {
		return out
	}
	if err := w.interrupted(now, &ev); err != nil {
		return w.conclude(err, out)
	}
	switch {
	case w.byKey != nil && isAbout(&ev, forWithdrawal):
		out = w.outcome(&ev, out)
	case w.byKey != nil:
		return out
	case w.task.Via != nil:
		out = w.deliver(out)
	default:
		out = w.advance(now, &ev, out)
		if !w.walk.finished() {
			return out
		}
		if err := w.finalError(nil); err != nil {
			return w.end(err, out)
		}
		out = w.deliver(out)
	}

	// One holder is enough for a search to find a record, so the caller waits for all but the slow.
	switch {
	case !slices.ContainsFunc(w.recipients, func(r *recipient) bool { return r.open > 0 }):
		return w.conclude(nil, out)
	case w.returned || w.task.Via != nil || slices.ContainsFunc(w.recipients, func(r *recipient) bool { return r.open > 0 && !r.slow }):
		return out
	}
	if result := w.report(); result.Shortfall == nil || !w.mayYetSucceed() {
		return w.returnEarly(result, out)
	}
	return out
}

func (w *withdrawal) deliver(out []kadt.Command) []kadt.Command {
	w.byKey, w.walk.lastChance = map[kadt.Key]*recipient{}, 0
	items := w.task.Items
	if w.task.Via == nil {
		items = items[:w.covered()]
		w.place(items)
	}
	if holders := w.walk.setting.Holders; holders != nil && len(items) > 0 {
		for holder := range holders {
			w.addHolder(holder, items)
		}
	}
	for i, r := range w.recipients {
		if len(r.keys) > 0 {
			out = w.send(i, min(len(r.keys), firstKeys), out)
		}
	}
	return out
}

func (w *withdrawal) recipient(p *kadt.Peer) *recipient {
	r := w.byKey[p.Key()]
	if r == nil {
		r = &recipient{peer: p}
		w.byKey[p.Key()], w.recipients = r, append(w.recipients, r)
	}
	return r
}

// place gives each item to its closest servers that have answered, and to the slow ones among those.
func (w *withdrawal) place(items []kadt.Item) {
	answered := trie.New[kadt.Key, int]()
	for i, c := range w.walk.near {
		answered.Add(c.peer.Key(), i)
		w.recipient(c.peer).alive = true
	}
	slow := slices.DeleteFunc(w.walk.responsible(nil), func(p *kadt.Peer) bool { return w.byKey[p.Key()] != nil })
	w.closestTo = make([][]*recipient, len(items))
	for i := range items {
		key := items[i].Target.Key
		var closest []*recipient
		for _, server := range w.closest(answered, key) {
			closest = append(closest, w.recipients[server.Data])
		}
		few, farthest := len(closest) < w.walk.setting.Config.BucketSize, len(closest)-1
		for _, p := range slow {
			if few || key.CompareDistance(p.Key(), closest[farthest].peer.Key()) < 0 {
				closest = append(closest, w.recipient(p))
			}
		}
		slices.SortFunc(closest, func(a, b *recipient) int { return key.CompareDistance(a.peer.Key(), b.peer.Key()) })
		for _, r := range closest {
			r.keys = append(r.keys, items[i].Target.Preimage)
		}
		w.closestTo[i] = closest
	}
	w.walk.surrounded = w.crowded
}

// addHolder gives a server of the ledger the items within its radius, besides those that it has.
func (w *withdrawal) addHolder(holder kadt.Holder, items []kadt.Item) {
	head, first := holder.Peer.Key().Head(), items[0].Target.Key.Head()
	spread := bits.Len64(first ^ items[len(items)-1].Target.Key.Head())
	tooFar := (head^first)>>spread<<spread > holder.Radius
	wanted := w.task.Via == nil || slices.ContainsFunc(w.task.Via, func(p *kadt.Peer) bool { return p.Key() == holder.Peer.Key() })
	if tooFar || !wanted {
		return
	}
	r := w.recipient(holder.Peer)
	placed := r.keys // in the order of the items
	r.keys, r.radius = nil, holder.Radius
	for i := range items {
		target := &items[i].Target
		has, mayHold := len(placed) > 0 && placed[0] == target.Preimage, head^target.Key.Head() <= holder.Radius
		if has {
			placed = placed[1:]
		}
		if has || mayHold {
			r.keys = append(r.keys, target.Preimage)
		}
		r.inLedger = r.inLedger || mayHold
	}
}

// send gives the i-th recipient up to so many of its keys.
func (w *withdrawal) send(i, most int, out []kadt.Command) []kadt.Command {
	r, n := w.recipients[i], 0
	for size := 0; n < most && size < maxWithdrawalBytes; n++ {
		size += len(r.keys[n]) + keyOverhead
	}
	request := &kadt.Message{Type: kadt.GetProviders, Key: r.keys[0], Withdraws: r.keys[:n:n], Stamp: w.walk.setting.Stamp}
	request.Tag = kadt.Tag{Purpose: forWithdrawal, Index: i}
	r.keys = r.keys[n:]
	r.open++
	return append(out, kadt.NewSend(r.peer, request))
}

func (w *withdrawal) outcome(ev *kadt.Event, out []kadt.Command) []kadt.Command {
	i := ev.Tag().Index
	r := w.recipients[i]
	if ev.Kind == kadt.Overdue {
		r.slow = !ev.Cause.IsLocal()
		return out
	}
	r.open--
	switch {
	case ev.Kind == kadt.Failed:
		// A limit of ours must not take a server out of the count.
		r.failed, r.alive = true, r.alive || ev.Cause == kadt.Refused || ev.Cause.IsLocal()
		w.refusals.add(ev)
	case !ev.Reply.Withdrew:
		r.unable, r.alive = true, true
	default:
		r.slow, r.alive = false, true
		for len(r.keys) > 0 {
			out = w.send(i, len(r.keys), out)
		}
	}
	return out
}

// count goes through the k closest of the i-th item. Those that have proved dead give up their places to the next.
func (w *withdrawal) count(i int) (confirmed, unable, open, needed int) {
	k, closest, head := w.walk.setting.Config.BucketSize, w.closestTo[i], w.task.Items[i].Target.Key.Head()
	members := 0
	add := func(r *recipient) {
		members++
		switch {
		case r.confirmed():
			confirmed++
		case r.unable:
			unable++
		case !r.failed:
			open++
		}
	}
	for _, r := range closest {
		if members == k && !w.crowded {
			break
		}
		if !r.dead() {
			add(r)
		}
	}
	// Where there is no next, a holder keeps its place. It may only be cut off from us, and still list the record.
	for j := 0; j < len(w.recipients) && members < k; j++ {
		r := w.recipients[j]
		mayHold := r.inLedger && head^r.peer.Key().Head() <= r.radius
		if mayHold && (r.dead() || !slices.Contains(closest, r)) {
			add(r)
		}
	}
	return confirmed, unable, open, members/2 + 1
}

// mayYetSucceed reports whether an item that falls short is waiting for slow servers, and is not lost without them.
func (w *withdrawal) mayYetSucceed() bool {
	for i := range w.closestTo {
		if confirmed, unable, open, needed := w.count(i); confirmed < needed && open > 0 && unable < needed {
			return true
		}
	}
	return false
}

// report marks the items that no majority has confirmed as pending.
func (w *withdrawal) report() (result kadt.Result) {
	for i := range w.closestTo {
		confirmed, unable, _, needed := w.count(i)
		result.Items = append(result.Items, kadt.Item{Target: w.task.Items[i].Target, Holders: confirmed, Pending: confirmed < needed})
		switch {
		case confirmed >= needed || result.Shortfall != nil:
		case unable > 0 && confirmed+unable >= needed:
			result.Shortfall = fmt.Errorf("%w (%d cannot, and %d did)", kadt.ErrCannotWithdraw, unable, confirmed)
		default:
			result.Shortfall = w.refusals.explain(fmt.Errorf("%w (%d did, and it takes %d)", kadt.ErrNotStored, confirmed, needed))
		}
	}
	for _, r := range w.recipients {
		if r.inLedger && !r.confirmed() && !r.unable {
			result.Owed = append(result.Owed, r.peer)
		}
	}
	return result
}

func (w *withdrawal) conclude(err error, out []kadt.Command) []kadt.Command {
	w.result = w.report()
	return w.end(err, out)
}
