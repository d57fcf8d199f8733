package query

import (
	"math/bits"
	"slices"

	"github.com/ipfs/go-libdht/kad/trie"

	"github.com/kadenza-dht/kadenza/kadt"
)

// publish writes many keys of one region. It surveys the region's servers once,
// works out each key's closest among them, and sends each server all its
// provider records on one stream.
type publish struct {
	operation
	// deliveries is nil during the survey.
	deliveries map[deliveryKey]*delivery
	// timely, overdue and confirmed count the deliveries by state.
	timely, overdue, confirmed int
	surrounded                 bool
}

type deliveryKey struct {
	peer  kadt.Key
	first *kadt.Message
}

// delivery is one send: a batch of provider records, or one value.
type delivery struct {
	messages []*kadt.Message
	// items indexes the task's.
	items []int32
}

func newPublish(now kadt.Time, task *kadt.Task, s Setting) *publish {
	p := &publish{}
	p.walk.span = 1
	for _, item := range task.Items {
		p.walk.span = max(p.walk.span, item.Target.Key.Head()^task.Target.Key.Head())
	}
	p.begin(now, task, s, kadt.FindNode, s.Config.BucketSize)
	return p
}

// Step implements [kadt.Machine].
func (p *publish) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if p.done {
		return out
	}
	if err := p.interrupted(now, &ev); err != nil {
		return p.end(err, out)
	}
	if p.deliveries != nil {
		p.outcome(&ev)
	} else if out = p.advance(now, &ev, out); p.walk.finished() && p.walk.tally(overdue) == 0 {
		// Nobody waits for a sweep, so it has waited for the slow peers too.
		out = p.deliver(out)
	} else {
		return out
	}

	p.walk.surrounded = p.surrounded
	switch {
	case p.timely+p.overdue == 0:
		return p.end(p.emptyHanded(nil), out)
	case p.timely == 0 && p.confirmed > p.overdue && !p.returned:
		// A few peers that read slowly must not hold up the next region.
		return p.letGo(kadt.Result{Holders: slices.Clone(p.result.Holders)}, out)
	default:
		return out
	}
}

func (p *publish) outcome(ev *kadt.Event) {
	if ev.Peer == nil {
		return
	}
	key := deliveryKey{ev.Peer.Key(), ev.Request}
	d := p.deliveries[key]
	switch {
	case d == nil:
		return
	case ev.Late:
		p.overdue--
	default:
		p.timely--
	}
	if ev.Kind == kadt.Overdue {
		p.overdue++
		return
	}
	if delete(p.deliveries, key); ev.Kind == kadt.Replied {
		p.confirmed++
		for _, i := range d.items {
			p.result.Holders[i]++
		}
	}
}

// deliver sends each item to its closest servers.
func (p *publish) deliver(out []kadt.Command) []kadt.Command {
	near, servers := p.walk.near, trie.New[kadt.Key, int]()
	for i, c := range near {
		servers.Add(c.peer.Key(), i)
	}
	items := p.task.Items[:p.covered()]
	p.deliveries, p.result.Holders = map[deliveryKey]*delivery{}, make([]int, len(items))
	messages, batches := make([]kadt.Message, len(items)), make([]delivery, len(near))
	for _, i := range renewalsFirst(items) {
		item, m := items[i], &messages[i]
		if *m = (kadt.Message{Type: kadt.AddProvider, Key: item.Target.Preimage, Providers: p.task.Peers}); item.Value != nil {
			*m = putRequest(item.Target.Preimage, item.Value)
		}
		for _, server := range p.closest(servers, item.Target.Key) {
			if b := &batches[server.Data]; item.Value == nil {
				b.messages, b.items = append(b.messages, m), append(b.items, int32(i))
			} else {
				// A server resets the stream on a stale value, so each goes alone.
				out = p.send(near[server.Data].peer, m, &delivery{items: []int32{int32(i)}}, out)
			}
		}
	}
	for i := range batches {
		if b := &batches[i]; len(b.messages) > 0 {
			out = p.send(near[i].peer, b.messages[0], b, out)
		}
	}
	return out
}

// renewalsFirst orders the items' indices. A server at its quota resets the stream
// at the first new key, and that must not cost the records that it has.
func renewalsFirst(items []kadt.Item) []int {
	order := make([]int, len(items))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return min(items[b].Holders, 1) - min(items[a].Holders, 1) })
	return order
}

func (p *publish) send(to *kadt.Peer, first *kadt.Message, d *delivery, out []kadt.Command) []kadt.Command {
	p.deliveries[deliveryKey{to.Key(), first}] = d
	p.timely++
	return append(out, kadt.Command{Kind: kadt.Send, Peer: to, Request: first, Batch: d.messages})
}

// closest returns the k servers closest to key or, if they crowd it, all
// within the radius.
func (p *publish) closest(servers *trie.Trie[kadt.Key, int], key kadt.Key) []trie.Entry[kadt.Key, int] {
	k := p.walk.setting.Config.BucketSize
	closest := trie.Closest(servers, key, k)
	if len(closest) < k || closest[k-1].Key.Head()^key.Head() >= p.walk.inner() {
		return closest
	}
	p.surrounded = true
	return slices.DeleteFunc(trie.Closest(servers, key, candidatesPerPlace*k/2), func(e trie.Entry[kadt.Key, int]) bool {
		return e.Key.Head()^key.Head() >= p.walk.radius
	})
}

// covered counts the items whose closest servers the survey is sure of. That is
// all of them, unless the region had more servers than a walk can hold.
func (p *publish) covered() int {
	near, items := p.walk.near, p.task.Items
	if len(near) < cap(p.walk.paths[0].candidates)/2 || len(items) == 0 {
		return len(items)
	}
	// The largest subtree that lies wholly within the survey ends here.
	end := uint64(1) << bits.Len64(near[len(near)-1].distance>>1)
	if near[p.walk.setting.Config.BucketSize-1].distance >= end {
		return 1
	}
	outside := func(item kadt.Item) bool { return item.Target.Key.Head()^p.task.Target.Key.Head() >= end }
	if i := slices.IndexFunc(items, outside); i >= 0 {
		return max(i, 1)
	}
	return len(items)
}
