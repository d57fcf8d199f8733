package republish

import (
	"bytes"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// followDelay lets a change settle, and several share one round.
	followDelay = 5 * time.Second
	// While the swarm keeps changing, the gaps between rounds grow from minFollowGap to a
	// quarter of the refresh interval for each followServers servers.
	minFollowGap  = 10 * time.Second
	followServers = 250
	// restFactor is how many times a round's duration passes before the next.
	restFactor = 4
)

// follow is the schedule that keeps keys on their closest servers between two cycles. A round
// goes through all keys, and writes each to those of its closest that lack it.
//
// Rounds cost a survey of every region, so a swarm that stays the same gets none. One is due
// when the table changes, which is a sample of the swarm; when the [patrol] notices a change;
// and when some servers have not taken a key.
type follow struct {
	// enabled says that records follow in this swarm, as the first kadt.Churned shows.
	enabled bool
	round   pass
	// due is when the next round is wanted, and rested when it may begin.
	due, rested kadt.Time
	// stepped is when the round under way last had a step, or zero, and took is its time so far.
	stepped          kadt.Time
	took             time.Duration
	changes, retries backoff.Gate
	// retried says that the round under way, or the last one, has had its retry scheduled.
	retried bool
}

// churned asks for a round because servers have changed.
func (s *Sweep) churned(now kadt.Time) {
	f := &s.follow
	if f.enabled && s.HasKeys() {
		f.due = min(f.due, max(now.Add(followDelay), f.changes.Opens()))
	}
}

// fellShort asks for a round because some servers still lack a key.
func (s *Sweep) fellShort(now kadt.Time) {
	f := &s.follow
	if !f.enabled || f.retried {
		return
	}
	f.retried = true
	f.retries.Pass(now, backoff.Policy{First: minFollowGap, Most: 4 * s.maxFollowGap(), Factor: 4})
	f.due = min(f.due, f.retries.Opens())
}

// maxFollowGap leaves a large swarm sixteen rounds in a cycle. A short cycle, as short lifetimes
// have it, brings no more rounds than a small swarm gets.
func (s *Sweep) maxFollowGap() time.Duration {
	least := s.cfg.RefreshInterval / 4
	gap := min(float64(least)*s.size()/followServers, float64(s.cfg.RepublishInterval/16))
	return max(time.Duration(gap), least)
}

// followTime is when the next round begins. It waits for a pass, which may do its work.
func (s *Sweep) followTime() kadt.Time {
	f := &s.follow
	if f.due == kadt.Never || f.stepped != 0 || s.pass.active || s.working(byPass) || !s.joined() {
		return kadt.Never
	}
	return max(f.due, f.rested)
}

// stepFollow ends a round that is through, and begins one that is due.
func (s *Sweep) stepFollow(now kadt.Time) {
	f := &s.follow
	if f.stepped != 0 {
		// A suspension or a leap of the clock is no work, and earns no rest.
		f.stepped, f.took = now, f.took+min(now.Sub(f.stepped), s.cfg.OperationTimeout)
	}
	if f.stepped != 0 && !f.round.active && !s.working(byFollow) {
		f.stepped, f.rested = 0, now.Add(restFactor*f.took)
	}
	if now >= s.followTime() {
		f.round = pass{before: kadt.Never}
		f.round.begin()
		f.due, f.stepped, f.took, f.retried = kadt.Never, now, 0, false
		f.changes.Pass(now, backoff.Policy{First: minFollowGap, Most: s.maxFollowGap(), Factor: 4})
	}
}

// followedItems returns the items that a round has changed. Saving the others could undo
// what another job has saved since they were loaded.
func followedItems(before, after []kadt.Item) (changed []kadt.Item) {
	for i, item := range after {
		old := &before[i]
		same := item.Holders == old.Holders && item.Lacking == old.Lacking && item.Pending == old.Pending
		if !same || !bytes.Equal(item.Marks, old.Marks) || item.Successor != nil {
			changed = append(changed, item)
		}
	}
	return changed
}

func anyLacking(items []kadt.Item) bool {
	return slices.ContainsFunc(items, func(item kadt.Item) bool { return item.Lacking > 0 && !item.Pending })
}
