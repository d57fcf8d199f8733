package sends

import (
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/kadt"
)

// A send that our own host refuses goes again after firstRetry, doubling to lastRetry.
// Trying more often would use up the host's allowance of dials to one address.
const (
	firstRetry = 100 * time.Millisecond
	lastRetry  = 2 * time.Second
	// roomGap is the least time between two connections that are given up for one send.
	// The room that one has made may have gone to another.
	roomGap = 8 * time.Second
)

// hostRefusals is the history of a request that our own host has refused.
type hostRefusals struct {
	// first is when it was first refused.
	first kadt.Time
	count int
	// nextRoom is the earliest time at which another connection is given up for it.
	nextRoom kadt.Time
}

// hostWait bounds a wait for our own host or link.
// It leaves an operation the time to say why it failed.
func (m *Machine) hostWait() time.Duration { return m.cfg.OperationTimeout / 2 }

// mayRetry reports whether a request that has failed by our own doing is still wanted, and has
// not waited for too long.
func (m *Machine) mayRetry(r *request, cause kadt.Cause) bool {
	switch h := &r.refusals; {
	case r.sender == nil || m.expendable(r):
		return false
	case r.cutShort:
		return true
	case r.aborted || cause != kadt.Limited || (h.count > 0 && m.now.Sub(h.first) >= m.hostWait()):
		return false
	default:
		// It may have waited for its peer's slots first, behind others that were refused.
		return r.sender.RetryUntil == 0 || m.now < r.sender.RetryUntil
	}
}

// retry queues such a request to go again. It keeps its slot at the peer.
func (m *Machine) retry(r *request) {
	delay := lastRetry
	if r.cutShort {
		r.deferred = true
		m.reportSlow(r) // it is its peer that has not answered
	} else {
		delay = m.refused(r)
	}
	m.endAttempt(r)
	m.track(r.line)
	m.retrying.insert(r, int64(m.now.Add(delay)))
}

// refused notes that our host has refused a request, makes room for it, and returns its back-off.
func (m *Machine) refused(r *request) time.Duration {
	h := &r.refusals
	if h.count == 0 {
		h.first = m.now
	}
	if r.dialed && m.now >= h.nextRoom {
		// The first refusal is often one of a burst, which passes by itself.
		if l := m.blocking(r.peer, h.count > 0); l != nil {
			m.disconnect(l)
			h.nextRoom = m.now.Add(roomGap)
		}
	}
	m.report(r, withheld)
	h.count++
	return backoff.Policy{First: firstRetry, Most: lastRetry}.Gap(h.count - 1)
}
