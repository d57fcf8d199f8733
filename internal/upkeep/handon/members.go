package handon

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Joining is cheap and handing on is not. So a newcomer gets nothing until it has stayed for
// a while, its probation. One that leaves soon after it was due values is a strike, and
// strikes lengthen the probation of those that follow.
const (
	minProbation = 5 * time.Second
	// maxProbation is also how long a server must stay to be no strike, and the time in which
	// one strike is forgiven.
	maxProbation = 10 * time.Minute
	// established is longer than a dead peer can stay in a table unnoticed.
	established = 20 * time.Minute
	// Each strike beyond freeStrikes makes the probation four times as long.
	freeStrikes, maxStrikes = 2, 7
)

// members follows the peers of the table.
type members struct {
	// all is sorted by key.
	all []member
	// struck is when the last strike was, and forgiven when it will have been forgiven.
	struck, forgiven kadt.Time
	// departed says that a member has left which was in the last view.
	departed bool
}

type member struct {
	peer *kadt.Peer
	// seated is when it entered the table. It is in the view once it is admitted.
	seated   kadt.Time
	admitted bool
	// served is when we first had a duty to it as a newcomer, or zero.
	served kadt.Time
	// probed says that it has been asked whether it is still there.
	probed bool
	// returned is when it was connected anew, or zero once that has been dealt with.
	returned kadt.Time
	// returns spaces out the checks of one that keeps coming back.
	returns backoff.Gate
	// doubted is until when it may have lost its store or missed writes, because it has been silent or has come back.
	doubted kadt.Time
}

func (m *member) young(now kadt.Time) bool { return m.served != 0 && now.Sub(m.served) < maxProbation }

// find returns nil for a stranger. The pointer holds until the next follow.
func (ms *members) find(p *kadt.Peer) *member {
	i, found := slices.BinarySearchFunc(ms.all, p, func(m member, p *kadt.Peer) int { return byKey(m.peer, p) })
	if !found {
		return nil
	}
	return &ms.all[i]
}

// follow makes the members those of a table, which it sorts.
func (ms *members) follow(now kadt.Time, table []*kadt.Peer, k int) {
	slices.SortFunc(table, byKey)
	for _, m := range ms.all {
		if _, stays := slices.BinarySearchFunc(table, m.peer, byKey); !stays {
			ms.leave(now, &m, k)
		}
	}
	all := make([]member, len(table))
	for i, p := range table {
		all[i].seated = now
		if m := ms.find(p); m != nil {
			all[i] = *m
		}
		all[i].peer = p
	}
	ms.all = all
}

// noteSilent takes the peers of the table that answer.
func (ms *members) noteSilent(now kadt.Time, live []*kadt.Peer) {
	for i := range ms.all {
		m := &ms.all[i]
		m.doubted = min(m.doubted, now.Add(maxProbation))
		if len(live) < len(ms.all) && !slices.Contains(live, m.peer) {
			m.doubted = kadt.Never
		}
	}
}

// undoubted returns the heads of the members that have kept their stores, as far as we know.
func (ms *members) undoubted(now kadt.Time) (heads []uint64) {
	for i := range ms.all {
		if m := &ms.all[i]; m.admitted && now >= m.doubted {
			heads = append(heads, m.peer.Key().Head())
		}
	}
	return heads
}

func (ms *members) leave(now kadt.Time, m *member, k int) {
	if !m.admitted {
		return
	}
	ms.departed = true
	switch {
	case m.young(now) && m.served > ms.struck:
		// Servers that were there together are one strike, since a fleet that shrinks is no attack.
		ms.struck = now
		ms.forgiven = min(max(ms.forgiven, now).Add(maxProbation), now.Add(maxStrikes*maxProbation))
	case now.Sub(m.seated) >= established && len(ms.all) <= k:
		// A small swarm that is losing its old servers cannot afford to keep new ones waiting.
		ms.forgiven = 0
	}
}

func (ms *members) probation(now kadt.Time) time.Duration {
	strikes := int((ms.forgiven.Sub(now) + maxProbation - 1) / maxProbation)
	return backoff.Policy{First: minProbation, Most: maxProbation, Factor: 4}.Gap(strikes - freeStrikes)
}

// due returns when a member next calls for a plan.
func (m *member) due(probation time.Duration) kadt.Time {
	switch {
	case !m.admitted:
		return m.seated.Add(probation)
	case m.returned != 0:
		return max(m.returned.Add(minProbation), m.returns.Opens())
	default:
		return kadt.Never
	}
}

// due returns when any member does.
func (ms *members) due(now kadt.Time) kadt.Time {
	if ms.departed {
		return now
	}
	due, probation := kadt.Never, ms.probation(now)
	for i := range ms.all {
		due = min(due, ms.all[i].due(probation))
	}
	return due
}

// advance deals with the members that are due. It returns the view that results, and the
// members that may have restarted.
func (ms *members) advance(now kadt.Time) (v view, returned []*kadt.Peer) {
	admitted, probation := make([]*kadt.Peer, 0, len(ms.all)), ms.probation(now)
	for i := range ms.all {
		m := &ms.all[i]
		if now >= m.due(probation) {
			if m.admitted {
				returned = append(returned, m.peer)
				m.returns.Pass(now, backoff.Policy{First: 2 * minProbation, Most: maxProbation, Factor: 4})
			}
			m.admitted, m.returned = true, 0
		}
		if m.admitted {
			admitted = append(admitted, m.peer)
		}
	}
	ms.departed = false
	return newView(admitted), returned
}
