package query

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// screen returns p with the addresses that we may dial, or nil if no lookup
// should go through it.
func (w *walk) screen(p *kadt.Peer) *kadt.Peer {
	swarm, key := w.setting.Swarm, p.Key()
	if sameKey(key, w.setting.Self) || sameKey(key, w.except) || !swarm.Worked(key) {
		return nil
	}
	return swarm.Direct(p)
}

// sameKey settles nearly every case on the first word.
func sameKey(a, b kadt.Key) bool { return a.Head() == b.Head() && a == b }

// screenReply returns the referrals that we take from one reply: k and the target at
// most, and only a few from any one address group (the specification's "IP Diversity
// Filter"). The slice is reused by the next call.
func (w *walk) screenReply(reply *kadt.Message) []*kadt.Peer {
	taken, limit := w.referrals[:0], w.setting.Swarm.GroupPerReply
	// seen has a bit for each group, so that most are known to be new without a count.
	var seen [8]uint64
next:
	for _, named := range reply.Closer[:min(len(reply.Closer), kadt.MaxCloser)] {
		p := w.screen(named)
		if p == nil || len(taken) == cap(taken) {
			continue
		}
		for _, group := range p.Groups() {
			word := &seen[(group^group>>9)/64%8]
			bit := uint64(1) << (group % 64)
			maybeSeen := *word&bit != 0
			if limit > 0 && maybeSeen && inGroup(taken, group) >= limit {
				continue next
			}
			*word |= bit
		}
		taken = append(taken, p)
	}
	return taken
}

func inGroup(peers []*kadt.Peer, group kadt.Group) (n int) {
	for _, p := range peers {
		if slices.Contains(p.Groups(), group) {
			n++
		}
	}
	return n
}
