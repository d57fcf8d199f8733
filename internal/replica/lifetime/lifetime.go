// Package lifetime works out how long a value has to live. A node notes when a value's life
// began, and the wire carries what is left of it, so that no copy outlives the write that it
// came from whatever the nodes' clocks say.
//
// It is pure.
package lifetime

import (
	"math"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Over reports whether a life that began at start has ended.
func Over(now, start kadt.Time, cfg *kadt.Config) bool { return now.Sub(start) >= cfg.ValueLifetime }

// Left returns the TTL of a value whose life began at start. It is never zero, which on the
// wire is a full lifetime.
func Left(now, start kadt.Time, cfg *kadt.Config) time.Duration {
	left := min(cfg.ValueLifetime-now.Sub(start), cfg.ValueLifetime)
	return max(left.Truncate(time.Second), time.Second)
}

// Start returns when the life of a record began that has just arrived.
func Start(now kadt.Time, r *kadt.Record, cfg *kadt.Config) kadt.Time {
	if r.TTL <= 0 || r.TTL > cfg.ValueLifetime {
		return now
	}
	start := now.Add(r.TTL - cfg.ValueLifetime)
	// That is late by the record's time on the way, and off by the rounding to seconds, and
	// the errors would add up from copy to copy. The sender's own figure has neither. It is
	// taken where it agrees, which is where our clocks and lifetimes do.
	if off := r.Received.Sub(start); -cfg.RequestTimeout <= off && off < time.Second {
		return min(r.Received, now)
	}
	return start
}

// IsCopy reports whether a record that has arrived is a holder's copy of an earlier write.
// rust-libp2p gives a new write a TTL too, but no time of receipt.
func IsCopy(r *kadt.Record) bool { return r.TTL > 0 && r.Received != 0 }

// MaxExtra bounds the unknown fields that a copy carries. It leaves room in a reply of 16 KiB for the
// largest IPNS record and 20 peers.
const MaxExtra = 4 << 10

// Copy returns the PUT_VALUE that passes a record on with the life that it has left. One whose
// Received is zero gets a full lifetime.
func Copy(r kadt.Record) kadt.Message {
	return kadt.Message{Type: kadt.PutValue, Key: r.Key, Record: &r}
}

// StampAfter returns the least stamp of a write that is to count as later than another.
func StampAfter(stamp uint64) uint64 { return min(stamp, math.MaxUint64-1) + 1 }
