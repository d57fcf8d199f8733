package handon

import (
	"fmt"
	"maps"
	"slices"

	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// handover is the operation of a server that is about to stop. Each value goes to the server
// that takes our place, to newcomers that have not had their turn, and to the closest other
// server. One that lies beyond what the table knows is looked up. If nobody takes a value, the
// next closest is tried, and so on.
type handover struct {
	upkeep     *Upkeep
	deliveries deliveries
	// others is the servers that we leave behind.
	others view
	// total counts the values to hand over, and unplaced holds those that no other server is
	// known to have. Both are set with listed.
	total    int
	unplaced map[uint64]bool
	listed   bool
	// rank is that of the servers which are being tried.
	rank int
	// failure describes the last request that has failed.
	failure string
	// withheld says that a limit of ours has kept values from a server that should have them.
	withheld bool
	// deadline moves on with each event, since a large store takes its time.
	deadline      kadt.Time
	started, done bool
}

// Handover returns the machine that carries out a [kadt.TaskHandOver]. It works whether or
// not u is resting.
func (u *Upkeep) Handover(now kadt.Time) kadt.Machine {
	cfg := u.params.Config
	h := &handover{upkeep: u, deliveries: newDeliveries(u.params, cfg.MaxInFlightPerPeer, 1), deadline: now.Add(cfg.OperationTimeout)}
	h.deliveries.settled = func(key uint64) { delete(h.unplaced, key) }
	h.deliveries.failed = h.failed
	return h
}

// Step implements [kadt.Machine].
func (h *handover) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch {
	case h.done:
		return out
	case ev.Kind == kadt.Cancel:
		return h.end(kadt.ErrCanceled, out)
	case ev.Kind == kadt.Tick && now >= h.deadline:
		return h.end(kadt.ErrTimeout, out)
	case !h.started:
		h.started = true
		return append(out, kadt.Command{Kind: kadt.List, Page: &kadt.Page{}})
	case !h.listed && ev.Kind != kadt.Listed:
		return out
	case !h.listed:
		h.plan(now, ev.Page.Heads)
	}
	h.deadline = now.Add(h.upkeep.params.Config.OperationTimeout)

	out = h.deliveries.step(now, &ev, out)
	for len(h.deliveries.all) == 0 {
		switch {
		case len(h.unplaced) == 0 && h.withheld:
			return h.end(kadt.ErrLimited, out)
		case len(h.unplaced) == 0:
			return h.end(nil, out)
		case len(h.others.peers) == 0:
			return h.end(kadt.ErrNoPeers, out)
		case h.tryNext(now):
		case h.withheld:
			return h.end(kadt.ErrLimited, out)
		default:
			return h.end(notTakenError{}, out)
		}
		out = h.deliveries.step(now, &kadt.Event{Kind: kadt.Tick}, out)
	}
	return out
}

// Deadline implements [kadt.Machine].
func (h *handover) Deadline() (kadt.Time, bool) { return min(h.deadline, h.deliveries.due), !h.done }

// plan treats our own departure as the other holders would, but with all duties as ours.
func (h *handover) plan(now kadt.Time, keys []uint64) {
	u := h.upkeep
	table, k, self := u.params.Table, u.params.Config.BucketSize, u.params.Self.Key.Head()
	h.others = newView(slices.Concat(table.Snapshot().Buckets()...))
	if len(h.others.peers) == 0 {
		h.others = newView(table.Peers()) // suspects are all that we have
	}
	before := u.planned
	if u.resting() {
		before = h.others
	}

	var p plan
	h.listed, h.unplaced, h.rank = true, map[uint64]bool{}, 1
	c := newChange(self, k, before, h.others)
	for _, run := range c.runs(keys) {
		key := run[0]
		radius := before.radiusWith(self, key, k)
		if self^key > radius && c.blind(key) {
			p.add(duty{thorough: true}, run...)
			continue
		}
		c.compare(key, radius, h.others.radius(key, k))
		for _, entrant := range c.entrants {
			p.add(duty{to: entrant, thorough: true}, run...)
		}
		if closest := h.others.nth(key, 1); closest >= 0 {
			p.add(duty{to: h.others.peers[closest], thorough: true}, run...)
		}
	}
	// What upkeep was about to send would be left to others, or to nobody.
	for _, d := range u.deliveries.all {
		if !d.abandoned && (d.thorough || d.turn == 0) {
			p.add(duty{to: d.to, thorough: true}, d.unfinished()...)
		}
	}
	for _, key := range keys {
		h.unplaced[key] = true
	}
	h.total = len(keys)
	h.deliveries.add(now, &p)
}

// tryNext sends the unplaced values to their next closest servers, if there are any. It does not
// wait again for one that has been silent.
func (h *handover) tryNext(now kadt.Time) bool {
	h.rank++
	if h.rank > min(len(h.others.peers), h.upkeep.params.Config.BucketSize) {
		return false
	}
	var p plan
	for _, key := range slices.Sorted(maps.Keys(h.unplaced)) {
		if next := h.others.peers[h.others.nth(key, h.rank)]; h.upkeep.params.Book.Health(now, next) == peers.Healthy {
			p.add(duty{to: next, thorough: true}, key)
		}
	}
	h.deliveries.add(now, &p)
	return true
}

func (h *handover) failed(ev *kadt.Event, givenUp bool) {
	h.failure = fmt.Sprintf("; the last failure was %s: %s", ev.Peer, ev.Failure())
	h.withheld = h.withheld || (givenUp && ev.Cause.IsLocal())
}

func (h *handover) end(err error, out []kadt.Command) []kadt.Command {
	h.done = true
	if err != nil && h.listed {
		err = fmt.Errorf("%w: %d of %s %s on no other server that has answered%s",
			err, len(h.unplaced), words.Count(h.total, "value"), words.Pick(len(h.unplaced), "is", "are"), h.failure)
	}
	return append(out, kadt.Command{Kind: kadt.Done, Result: &kadt.Result{Err: err}})
}

// notTakenError is [kadt.ErrNotStored] without its word of a majority.
type notTakenError struct{}

func (notTakenError) Error() string { return "no server has taken all that is left" }
func (notTakenError) Unwrap() error { return kadt.ErrNotStored }
