package sends

import "github.com/kadenza-dht/kadenza/kadt"

type priority uint8

const (
	foreground priority = iota // the caller's operations
	background                 // upkeep
	priorities
)

// foregroundRun is how many turns in a row the caller gets while upkeep waits.
const foregroundRun = 4

// dispatch sends all that the limits allow.
func (m *Machine) dispatch() {
	for m.byID.Len() < m.cfg.MaxInFlight {
		r := m.nextRequest()
		if r == nil {
			return
		}
		allWithdrawn := r.dropWithdrawn()
		switch {
		case allWithdrawn:
			m.withdraw(r, kadt.Aborted, "this node has withdrawn the key")
		case m.toTheDead(r) && !m.takeProbe(r): // it has died while the request waited
			m.putOff(r)
		case m.early(r):
			m.report(r, knownDead)
			m.retrying.insert(r, int64(r.line.peer.NextProbe()))
		case r.superseded():
			m.withdraw(r, kadt.Aborted, "this node has written a later value")
		case m.overtakes(r):
			m.laterPuts.push(r)
		case m.dialsThroughOutage(r.line):
			m.cutDialShort(r.line)
			m.retrying.insert(r, int64(m.now.Add(firstRetry)))
		case r.upload > 0 && !m.uploads.open(m.now):
			m.uploading.queues[r.priority].insert(r, r.seniority())
		case (r.line.needsDial() || r.dialBack) && !m.mayDial(r.priority):
			m.awaitDial(r)
		default:
			m.send(r)
		}
	}
}

// nextRequest returns a request that is not known to be held back, or nil. Those
// that have waited for a limit go before those that have not met it yet.
func (m *Machine) nextRequest() *request {
	// Upkeep gets half of the node's requests, so a call never finds them all taken.
	backgroundAllowed := m.inFlight[background] < (m.cfg.MaxInFlight+1)/2
	if !m.uploading.empty() && m.uploads.open(m.now) {
		if r := m.uploading.next(backgroundAllowed); r != nil {
			return r
		}
	}
	if !m.dialing.empty() && m.mayDial(foreground) {
		if r := m.dialing.next(backgroundAllowed && m.mayDial(background)); r != nil {
			return r
		}
	}
	return m.ready.next(backgroundAllowed)
}

// seniority orders the requests that wait for a scarce limit by the age of their
// operations. Taking turns instead would make all of a burst time out together.
func (r *request) seniority() int64 { return int64(r.sender.Order) }
