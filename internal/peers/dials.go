package peers

import (
	"fmt"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// The log has the last loggedDials dials, and forgets them after dialMemory.
	loggedDials = 64
	dialMemory  = 15 * time.Minute
	// minDialed is the fewest peers from which the log concludes anything.
	minDialed = 16
)

// DialLog remembers how recent dials went, to warn the operator. It decides nothing.
type DialLog struct {
	// dials is a ring, in which the next entry goes at count modulo loggedDials.
	dials []loggedDial
	count int
	// cause and detail are those of the last failure.
	cause  kadt.Cause
	detail string
}

type loggedDial struct {
	at kadt.Time
	// peer is a few bits of its key.
	peer   uint32
	failed bool
}

// Note takes the outcome of a request that has begun a dial.
func (d *DialLog) Note(now kadt.Time, r *Record, ev *kadt.Event) {
	failed := ev.Kind == kadt.Failed
	if failed && (ev.Cause == kadt.Aborted || ev.Cause == kadt.Barred) {
		return // it was given up
	}
	neverConnected := !r.connected && !answered(ev)
	dial := loggedDial{at: now, peer: uint32(r.key.Head()), failed: failed && (neverConnected || ev.Cause == kadt.Limited)}
	if dial.failed {
		d.cause, d.detail = ev.Cause, ev.Detail
	}
	if d.count < loggedDials {
		d.dials = append(d.dials, dial)
	} else {
		d.dials[d.count%loggedDials] = dial
	}
	d.count++
}

// Trouble describes the failures if most of the peers that were dialled of
// late could not be reached. Each peer counts once, so that a few dead ones which
// are tried again and again raise no alarm.
func (d *DialLog) Trouble(now kadt.Time) string {
	var peers []uint32
	failures := 0
	for age := range len(d.dials) {
		dial := d.dials[(d.count-1-age)%loggedDials]
		if now.Sub(dial.at) > dialMemory || slices.Contains(peers, dial.peer) {
			continue
		}
		peers = append(peers, dial.peer)
		if dial.failed {
			failures++
		}
	}
	if len(peers) < minDialed || 2*failures <= len(peers) {
		return ""
	}
	last := kadt.Event{Cause: d.cause, Detail: d.detail}
	return fmt.Sprintf("most dials fail: %d of the last %d peers could not be reached; the last failure was: %s",
		failures, len(peers), last.Failure())
}
