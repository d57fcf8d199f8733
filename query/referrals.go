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

// screenReply returns the referrals that we take from one reply: k and the
// target at most, and only a few from any one address group. The slice is
// reused by the next call.
func (w *walk) screenReply(reply *kadt.Message) []*kadt.Peer {
	taken := w.referrals[:0]
	for _, p := range reply.Closer[:min(len(reply.Closer), kadt.MaxCloser)] {
		if len(taken) == cap(taken) {
			break
		}
		if p = w.screen(p); p != nil && diverse(p, taken, w.setting.Swarm.GroupPerReply) {
			taken = append(taken, p)
		}
	}
	return taken
}

// diverse reports whether each of p's groups has fewer than limit among taken.
func diverse(p *kadt.Peer, taken []*kadt.Peer, limit int) bool {
	if limit == 0 {
		return true
	}
	for _, group := range p.Groups() {
		n := 0
		for _, other := range taken {
			if slices.Contains(other.Groups(), group) {
				n++
			}
		}
		if n >= limit {
			return false
		}
	}
	return true
}
