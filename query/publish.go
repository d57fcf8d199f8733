package query

import (
	"slices"

	"github.com/ipfs/go-libdht/kad/trie"

	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/internal/replica"
	"github.com/kadenza-dht/kadenza/kadt"
)

// maxSplits bounds how often one server's refused batches are halved. That singles
// out every refused record of a batch of 128, and a dozen of the largest batch.
const maxSplits = 128

// publish writes many keys of one region. It surveys the region's servers once,
// works out each key's closest among them, and sends each server all its
// provider records on one stream. Values are renewed one by one (renewal.go).
type publish struct {
	survey
	// placements has an entry for each item that the survey covers. It is nil
	// during the survey.
	placements []placement
	// checks is nil unless the task follows its keys. delivering says that the writes have begun.
	checks     *spotChecks
	delivering bool
	deliveries deliveries
	// splits counts the halvings by server. Once splitsUntil has passed, the halves
	// no longer hold up the next region.
	splits      map[kadt.Key]int
	splitsUntil kadt.Time
	// values has those that are being renewed, and renewed the item of each.
	values  replica.Set
	renewed map[*replica.Record]int32
	// passedOver counts the servers that the survey has gone on without, and that may well be alive.
	passedOver int
	// refusals holds the failures of its writes.
	refusals reasons
}

// placement is how the write of one item stands.
type placement struct {
	message kadt.Message
	// closest indexes the walk's near, until the writes begin.
	closest []int32
	// wanted counts its closest servers, and majority is how many of them must take it.
	wanted, majority int
	// holders counts those that have. Where records follow, marks has one for each.
	holders int
	marks   []replica.Mark
	// withheld says that a limit of ours has kept it from one of them.
	withheld bool
	// value is set for a renewal. writing says that its questions are over, and successor is the
	// later value that they have found, if any, with its stamp.
	value     *replica.Record
	writing   bool
	successor []byte
	stamp     uint64
	extra     string
}

func newPublish(now kadt.Time, task *kadt.Task, s Setting) *publish {
	p := &publish{renewed: map[*replica.Record]int32{}}
	p.beginSurvey(now, task, s, spanOf(task))
	return p
}

// Step implements [kadt.Machine].
func (p *publish) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if p.done {
		return out
	}
	if err := p.interrupted(now, &ev); err != nil {
		return p.conclude(now, err, out)
	}
	if p.placements != nil {
		p.walk.lastChance = 0 // the survey is over
	}
	switch {
	case p.delivering:
		out = p.outcome(now, &ev, out)
	case p.checks != nil:
		p.checks.take(&ev, &p.walk.setting)
	default:
		out = p.advance(now, &ev, out)
		if !p.surveyed() {
			return out
		}
		// A survey that has missed servers would pass for the loss of their records.
		misleading := p.task.Follow && p.finalError(nil) != nil
		if misleading || p.walk.linkState() == peers.LinkDown {
			return p.end(p.finalError(nil), out)
		}
		p.passedOver = p.walk.slow() + p.walk.silentSeeds()
		p.place()
		if p.task.Follow {
			out = p.beginSpotChecks(out)
		}
	}
	if !p.delivering {
		if p.checks != nil && p.checks.deliveries.timely > 0 {
			return out
		}
		p.delivering, p.splitsUntil = true, now.Add(p.walk.setting.Config.RequestTimeout)
		out = p.deliver(out)
	}

	p.walk.surrounded = p.crowded
	switch {
	case p.deliveries.settled() && !p.values.Busy():
		return p.conclude(now, p.finalError(nil), out)
	case !p.returned && p.onlyStragglersLeft(now):
		// A few peers that read slowly must not hold up the next region.
		return p.returnEarly(p.report(now), out)
	default:
		return out
	}
}

// onlyStragglersLeft reports whether every item has its majority, and no delivery
// is left that is worth waiting for.
func (p *publish) onlyStragglersLeft(now kadt.Time) bool {
	d := &p.deliveries
	awaited := d.timely
	if now >= p.splitsUntil {
		awaited -= d.timelyHalves
	}
	short := func(item placement) bool { return item.holders < item.majority }
	return awaited == 0 && !p.values.Awaited() && !slices.ContainsFunc(p.placements, short)
}

func (p *publish) conclude(now kadt.Time, err error, out []kadt.Command) []kadt.Command {
	if p.delivering {
		p.result = p.report(now)
	}
	return p.end(err, out)
}

// report says how the items stand. One is published if a majority of its closest
// servers has it, and nothing on our side has kept it from any of them.
func (p *publish) report(now kadt.Time) kadt.Result {
	result := kadt.Result{Items: slices.Clone(p.task.Items[:len(p.placements)]), Holders: make([]int, len(p.placements))}
	surveyed := p.incomplete() == nil
	p.deliveries.forWithheld(func(i int32) { p.placements[i].withheld = true })
	for i := range p.placements {
		placed, item := &p.placements[i], &result.Items[i]
		result.Holders[i] = placed.holders
		if placed.value != nil {
			placed.withheld, item.Successor = heldUp(placed.value), placed.successor
		}
		if item.Successor != nil {
			item.Stamp, item.Extra = placed.stamp, placed.extra
		}
		switch {
		case p.task.Follow:
			placed.followed(now, item)
		case !surveyed || placed.withheld || placed.holders < placed.majority:
			item.Pending = true
		default:
			item.Pending, item.Published, item.Holders = false, now, placed.holders
		}
		item.Lacking, item.Marks = 0, replica.EncodeMarks(placed.marks)
		if p.walk.setting.Swarm.RecordsFollow {
			item.Lacking = placed.wanted - placed.holders
		}
	}
	if slices.ContainsFunc(result.Items, func(item kadt.Item) bool { return item.Pending }) {
		result.Shortfall = p.refusals.explain(kadt.ErrNotStored)
	}
	result.Peers, result.Lacking = p.servers(), p.passedOver
	return result
}

// place works out each item's closest servers.
func (p *publish) place() {
	servers := trie.New[kadt.Key, int]()
	for i, c := range p.walk.near {
		servers.Add(c.peer.Key(), i)
	}
	p.placements = make([]placement, p.covered())
	for i := range p.placements {
		placed, closest := &p.placements[i], p.closest(servers, p.task.Items[i].Target.Key)
		placed.wanted, placed.majority = len(closest), majorityOf(len(closest), p.walk.setting.Config)
		placed.closest = make([]int32, len(closest))
		for j, server := range closest {
			placed.closest[j] = int32(server.Data)
		}
	}
}

// deliver sends each item to those of its closest servers that need it.
func (p *publish) deliver(out []kadt.Command) []kadt.Command {
	near := p.walk.near
	batches := make([][]int32, len(near))
	for _, i := range renewalsFirst(p.task.Items[:len(p.placements)]) {
		item, placed := &p.task.Items[i], &p.placements[i]
		closest := placed.closest
		placed.closest = nil
		if item.Value != nil {
			out = p.beginRenewal(i, closest, out)
			continue
		}
		placed.message = p.walk.setting.announcement(p.task, item.Target.Preimage)
		placed.message.Tag = kadt.Tag{Purpose: forBatch, Index: int(i)}
		for _, server := range closest {
			if p.holds(near[server].peer, item) {
				p.confirm(i, near[server].peer)
			} else if !p.walk.setting.Unaddressed {
				batches[server] = append(batches[server], i)
			}
		}
	}
	for i, batch := range batches {
		if len(batch) > 0 {
			out = p.sendBatch(near[i].peer, &delivery{items: batch}, out)
		}
	}
	return out
}

// confirm counts a server as a holder of the i-th item.
func (p *publish) confirm(i int32, server *kadt.Peer) {
	placed := &p.placements[i]
	placed.holders++
	if p.walk.setting.Swarm.RecordsFollow {
		placed.marks = append(placed.marks, replica.MarkOf(server.Key(), p.task.Items[i].Target.Key))
	}
}

// renewalsFirst orders the items' indices. A server at its quota resets the stream
// at the first new key, and that must not cost the records that it has.
func renewalsFirst(items []kadt.Item) []int32 {
	order := make([]int32, len(items))
	for i := range order {
		order[i] = int32(i)
	}
	slices.SortStableFunc(order, func(a, b int32) int { return min(items[b].Holders, 1) - min(items[a].Holders, 1) })
	return order
}

func (p *publish) sendBatch(to *kadt.Peer, d *delivery, out []kadt.Command) []kadt.Command {
	batch := make([]*kadt.Message, len(d.items))
	for j, i := range d.items {
		batch[j] = &p.placements[i].message
	}
	return p.deliveries.send(d, kadt.Command{Kind: kadt.Send, Peer: to, Request: batch[0], Batch: batch}, out)
}

func (p *publish) outcome(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	r, out := p.values.Step(now, ev, out)
	if r != nil {
		return p.renew(r, ev, out)
	}
	d := p.deliveries.book(ev)
	if d != nil && !d.half && ev.Kind == kadt.Failed {
		p.refusals.add(ev)
	}
	switch {
	case d == nil:
	case ev.Kind == kadt.Replied:
		for _, i := range d.items {
			p.confirm(i, ev.Peer)
		}
	case ev.Kind == kadt.Overdue:
	case ev.Cause.IsLocal():
		for _, i := range d.items {
			p.placements[i].withheld = true
		}
	case ev.Cause == kadt.Refused && len(d.items) > 1:
		return p.split(ev.Peer, d, out)
	}
	return out
}

// split sends a refused batch again in halves. A reset does not say which record the
// server refused, and the others should not fail with it.
func (p *publish) split(server *kadt.Peer, d *delivery, out []kadt.Command) []kadt.Command {
	if p.splits[server.Key()] == maxSplits {
		return out
	}
	if p.splits == nil {
		p.splits = map[kadt.Key]int{}
	}
	p.splits[server.Key()]++
	middle := len(d.items) / 2
	out = p.sendBatch(server, &delivery{items: d.items[:middle], half: true}, out)
	return p.sendBatch(server, &delivery{items: d.items[middle:], half: true}, out)
}
