// Package housekeeping schedules the store's own work: deleting expired records, saving the
// table and syncing.
//
// It is pure.
package housekeeping

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
)

const (
	// The table is saved firstSave after the start if it has changed, and then once in
	// each saveInterval at most.
	firstSave    = 5 * time.Second
	saveInterval = 30 * time.Second
	// syncDelay is how long writes gather before one sync serves them all.
	syncDelay = time.Second
)

// Schedule rests until [kadt.StoreOpened].
type Schedule struct {
	cfg     *kadt.Config
	table   *routing.Table
	durable bool
	// nextCollect and nextSync are kadt.Never while there is nothing to do.
	nextCollect, nextSync kadt.Time

	// saved is what the last SaveTable held, and seen is the table's snapshot when it was
	// last compared with that. nextSave is the earliest time for the next comparison.
	saved    []*kadt.Peer
	seen     *routing.Snapshot
	nextSave kadt.Time
}

// New returns the schedule of a node with this table.
func New(cfg *kadt.Config, table *routing.Table) Schedule {
	return Schedule{cfg: cfg, table: table, nextCollect: kadt.Never, nextSync: kadt.Never}
}

// Step implements [kadt.Machine].
func (h *Schedule) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch ev.Kind {
	case kadt.StoreOpened:
		h.durable = ev.IsDurable()
		h.nextCollect = now.Add(h.cfg.CollectInterval())
		h.nextSave = now.Add(firstSave)
	case kadt.Unsynced:
		h.syncSoon(now)
	case kadt.StoreFailed:
		h.saved, h.seen = nil, nil
		h.syncSoon(now)
	default:
	}

	if now >= h.nextCollect {
		h.nextCollect = now.Add(h.cfg.CollectInterval())
		out = append(out, kadt.Command{Kind: kadt.Collect})
	}
	if now >= h.saveTime() {
		out = h.saveTable(now, out)
	}
	if now >= h.nextSync {
		h.nextSync = kadt.Never
		out = append(out, kadt.Command{Kind: kadt.Sync})
	}
	return out
}

// Deadline implements [kadt.Machine].
func (h *Schedule) Deadline() (kadt.Time, bool) {
	return min(h.nextCollect, h.saveTime(), h.nextSync).Due()
}

func (h *Schedule) syncSoon(now kadt.Time) {
	if h.durable {
		h.nextSync = min(h.nextSync, now.Add(syncDelay))
	}
}

func (h *Schedule) saveTime() kadt.Time {
	if !h.durable || h.table.Snapshot() == h.seen {
		return kadt.Never
	}
	return h.nextSave
}

// saveTable never replaces a saved table with an empty one.
func (h *Schedule) saveTable(now kadt.Time, out []kadt.Command) []kadt.Command {
	h.seen = h.table.Snapshot()
	peers := h.table.Remembered()
	if len(peers) == 0 || slices.Equal(peers, h.saved) {
		return out
	}
	h.saved, h.nextSave = peers, now.Add(saveInterval)
	return append(out, kadt.Command{Kind: kadt.SaveTable, Peers: peers})
}
