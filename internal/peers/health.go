package peers

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Health is what a peer's last request says of the next one. Any reply makes it Healthy.
type Health uint8

// The states of a peer.
const (
	Healthy  Health = iota // or never asked
	Suspect                // it was silent, and our own link may have been why
	Dead                   // it was silent while our link was up
	Refusing               // it is no server, will not answer FIND_NODE, or is barred by vetting
)

const (
	// A book remembers the trouble of minTroubled peers, or of a quarter of the cache if that is more.
	minTroubled = 2048
	// The gaps between the probes of a dead peer grow from minProbeGap to maxProbeGap. The latter
	// is the pace at which a stock host lets one IP address be dialled.
	minProbeGap, maxProbeGap = 250 * time.Millisecond, 5 * time.Second
	// Upkeep leaves a refusing peer alone for one to three times upkeepShun. Calls and
	// republishing wait only callShun, since it may have become one of their closest servers.
	// Both double with each further refusal, up to shunGrowth times as long.
	upkeepShun, callShun, shunGrowth = 3 * time.Hour, 30 * time.Second, 16
)

// trouble is the part of a record that only a peer has which has failed.
type trouble struct {
	health Health
	// cause and at are those of the failure that gave it that health.
	cause kadt.Cause
	at    kadt.Time
	// verdict is that on its last outcome.
	verdict Verdict
	// tried has the addresses at which it was silent. At any other it counts as healthy, since
	// it may have moved, and anybody can name it at a false one.
	tried *kadt.Peer
	// silent is when a suspect fell silent.
	silent Moment
	// refusals counts those in a row.
	refusals int
	probes   backoff.Gate
}

// troubleOf returns a record's, which it makes if need be. The oldest makes room.
func (b *Book) troubleOf(now kadt.Time, r *Record) *trouble {
	if r.trouble != nil {
		return r.trouble
	}
	if len(b.troubled) >= max(minTroubled, b.cfg.CacheEntries/4) {
		oldest := b.troubled[0]
		b.setHealth(now, oldest, Healthy)
		b.troubled, oldest.trouble = b.troubled[1:], nil
		b.prune(oldest)
	}
	r.trouble, b.troubled = new(trouble), append(b.troubled, r)
	return r.trouble
}

// setHealth is the one place where it changes. The record must have a trouble.
func (b *Book) setHealth(now kadt.Time, r *Record, health Health) {
	t := r.trouble
	if (t.health >= Dead) != (health >= Dead) {
		b.Cache.changed(now, r.key)
	}

	switch {
	case t.health == health:
	case health == Suspect:
		b.suspects = append(b.suspects, r)
	case t.health == Suspect:
		b.suspects = slices.DeleteFunc(b.suspects, func(other *Record) bool { return other == r })
	}
	t.health = health
	if health == Healthy {
		*t = trouble{}
	}
}

// Health returns that of p at its addresses.
func (b *Book) Health(now kadt.Time, p *kadt.Peer) Health {
	if len(b.troubled) == 0 {
		return Healthy
	}
	return b.HealthOf(now, b.find(p.Key()), p)
}

// HealthOf is [Book.Health] for one who has the record, which may be nil. A failure is
// forgotten when the cache would forget a name.
func (b *Book) HealthOf(now kadt.Time, r *Record, p *kadt.Peer) Health {
	if r == nil || !r.trouble.concerns(p) || now.Sub(r.trouble.at) >= b.Cache.memory() {
		return Healthy
	}
	return r.trouble.health
}

// concerns reports whether there is a trouble, and whether it holds at p's addresses.
func (t *trouble) concerns(p *kadt.Peer) bool {
	return t != nil && t.health != Healthy && (t.health == Refusing || t.tried.Covers(p))
}

// Cause returns that of the failure by which the peer is dead or refusing.
func (r *Record) Cause() kadt.Cause { return r.trouble.cause }

// NextProbe is the earliest time at which a call may probe a dead peer again.
func (r *Record) NextProbe() kadt.Time { return r.trouble.probes.Opens() }

// Probed notes that one does.
func (r *Record) Probed(now kadt.Time) {
	r.trouble.probes.Pass(now, backoff.Policy{First: minProbeGap, Most: maxProbeGap})
}

// Shunned reports whether a refusing peer is still to be left alone. Vetting costs no dial, and
// may change its mind at any time.
func (r *Record) Shunned(now kadt.Time, byUpkeep bool) bool {
	t := r.trouble
	if t == nil || t.health != Refusing || t.cause == kadt.Barred {
		return false
	}
	first := callShun
	if byUpkeep {
		// Peers that refused together should not all be due together.
		first = upkeepShun + upkeepShun/128*time.Duration(r.key[31])
	}
	return now.Sub(t.at) < backoff.Policy{First: first, Most: shunGrowth * first}.Gap(t.refusals-1)
}

// believe takes a peer's word that it is a server. That ends its trouble if it was unreachable
// or no server, or if it has come to us, as after a restart. One that took our connection and
// then failed has said so before.
func (b *Book) believe(now kadt.Time, r *Record, inbound bool) {
	t := r.trouble
	if t == nil || t.cause == kadt.Barred {
		return
	}
	if inbound || t.cause == kadt.NotServer || t.cause == kadt.Unreachable {
		b.setHealth(now, r, Healthy)
	}
}

// ForgetClients forgets which peers were no servers. A node that has been none itself for a while may have been
// paused together with them, and each would shun the other.
func (b *Book) ForgetClients(now kadt.Time) {
	for _, r := range b.troubled {
		if r.trouble.health == Refusing && r.trouble.cause == kadt.NotServer {
			b.setHealth(now, r, Healthy)
		}
	}
}

// ForgetDeaths forgets those from before some time. A client that has rested has not seen who came back.
func (b *Book) ForgetDeaths(now, before kadt.Time) {
	for _, r := range b.troubled {
		if r.trouble.health == Dead && r.trouble.at < before {
			b.setHealth(now, r, Healthy)
		}
	}
}

// recallDead takes a peer that was dead before a restart, unless there is later news of it.
func (b *Book) recallDead(now kadt.Time, p *kadt.Peer, at kadt.Time) {
	if b.find(p.Key()) == nil {
		r := b.open(p.Key())
		t := b.troubleOf(now, r)
		t.tried, t.at = p, at
		b.setHealth(now, r, Dead)
	}
}
