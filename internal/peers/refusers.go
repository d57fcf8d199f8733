package peers

import (
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxRefusers bounds the peers that are remembered. The oldest is forgotten first.
	maxRefusers = 2048
	// Upkeep leaves a refuser alone for one to three times upkeepBackoff. Calls and
	// republishing wait only callBackoff, since it may have become one of their closest servers. Both
	// double with each further refusal, up to maxDoublings times.
	upkeepBackoff = 3 * time.Hour
	callBackoff   = 30 * time.Second
	maxDoublings  = 4
)

// refusers remembers the peers that were named as servers and proved not to be, so
// that lookups do not dial them each time that they are named again.
type refusers struct {
	byKey map[kadt.Key]refusal
	// order is a ring of the keys, in which the next goes at count modulo maxRefusers.
	order []kadt.Key
	count int
}

type refusal struct {
	at    kadt.Time
	cause kadt.Cause
	// strikes counts the refusals in a row. It is zero for a peer that has been forgiven.
	strikes uint8
}

// note takes the outcome of any request.
func (rs *refusers) note(now kadt.Time, ev *kadt.Event) {
	switch {
	case ev.Request == nil:
	case ev.Kind == kadt.Replied:
		rs.forgive(ev.Peer.Key())
	case ev.Cause == kadt.NotServer:
		rs.strike(now, ev.Peer.Key(), ev.Cause)
	case ev.Request.Type != kadt.FindNode:
		// A server may have reasons to refuse anything else.
	case ev.Cause == kadt.Refused || ev.Cause == kadt.Malformed:
		rs.strike(now, ev.Peer.Key(), ev.Cause)
	}
}

func (rs *refusers) strike(now kadt.Time, key kadt.Key, cause kadt.Cause) {
	last, known := rs.byKey[key]
	if !known {
		rs.makeRoom(key)
	}
	rs.byKey[key] = refusal{at: now, cause: cause, strikes: min(last.strikes, maxDoublings) + 1}
}

func (rs *refusers) makeRoom(key kadt.Key) {
	if rs.byKey == nil {
		rs.byKey = map[kadt.Key]refusal{}
	}
	if rs.count < maxRefusers {
		rs.order = append(rs.order, key)
	} else {
		oldest := &rs.order[rs.count%maxRefusers]
		delete(rs.byKey, *oldest)
		*oldest = key
	}
	rs.count++
}

func (rs *refusers) forgive(key kadt.Key) {
	if _, known := rs.byKey[key]; known {
		rs.byKey[key] = refusal{}
	}
}

// offersProtocol takes a peer's word that it is a server. One that said so before
// and still refused is believed only if it has come to us, as after a restart.
func (rs *refusers) offersProtocol(key kadt.Key, inbound bool) {
	if inbound || rs.byKey[key].cause == kadt.NotServer {
		rs.forgive(key)
	}
}

// Refusal reports whether a peer is to be left alone, and why.
func (b *Book) Refusal(now kadt.Time, key kadt.Key, forUpkeep bool) (kadt.Cause, bool) {
	last := b.refusers.byKey[key]
	if last.strikes == 0 {
		return 0, false
	}
	backoff := callBackoff
	if forUpkeep {
		backoff = upkeepBackoff + upkeepBackoff/128*time.Duration(key[31])
	}
	return last.cause, now.Sub(last.at) < backoff<<(last.strikes-1)
}
