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
	// outageFailures in a row, with no reply while they were out, suggest an outage.
	outageFailures = 3
	// go-libp2p does not dial a peer for firstBackoff after one failed dial, and for
	// up to maxBackoff after many.
	firstBackoff = 6 * time.Second
	maxBackoff   = 5 * time.Minute
)

// dialLog remembers how recent dials went.
type dialLog struct {
	// dials is a ring, in which the next entry goes at count modulo loggedDials.
	dials []loggedDial
	count int
	// cause and detail are those of the last failure.
	cause  kadt.Cause
	detail string

	lastReply kadt.Time
	// silent counts the failures of requests that were sent since lastReply.
	silent int
	// doubtUntil is when the host's back-off has forgotten all failures that may
	// have been ours.
	doubtUntil kadt.Time
}

type loggedDial struct {
	at kadt.Time
	// peer is a few bits of its key.
	peer   uint32
	failed bool
}

// note takes the outcome of any request.
func (d *dialLog) note(now kadt.Time, r *Record, a Attempt, ev *kadt.Event) {
	failed := ev.Kind == kadt.Failed
	unanswered := failed && (ev.Cause == kadt.Unreachable || ev.Cause == kadt.TimedOut)
	refusedByHost := failed && ev.Cause == kadt.Limited
	switch {
	case !failed && ev.Request != nil:
		d.lastReply, d.silent = now, 0
	case refusedByHost:
		d.doubtUntil = max(d.doubtUntil, now.Add(firstBackoff))
	case unanswered && a.SentAt >= d.lastReply:
		d.silent++
		if d.silent >= outageFailures {
			d.doubtUntil = now.Add(maxBackoff)
		}
	}

	givenUp := failed && (ev.Cause == kadt.Aborted || ev.Cause == kadt.Barred)
	refusedAgain := refusedByHost && a.Retried
	if !a.Dialed || givenUp || refusedAgain {
		return
	}
	neverConnected := unanswered && !r.connected
	dial := loggedDial{at: now, peer: uint32(r.key.Head()), failed: refusedByHost || neverConnected}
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

// trouble describes the failures if most of the peers that were dialled of
// late could not be reached. Each peer counts once, so that a few dead ones which
// are tried again and again raise no alarm.
func (d *dialLog) trouble(now kadt.Time) string {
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
