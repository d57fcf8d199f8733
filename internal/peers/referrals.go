package peers

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Rules says whom a node may ask.
type Rules struct {
	Swarm *kadt.Swarm
	// Self and Except are never asked.
	Self, Except kadt.Key
}

// One returns p with the addresses that we may dial, or nil if no lookup should go through it.
func (r *Rules) One(p *kadt.Peer) *kadt.Peer {
	// The first word settles nearly every case, and saves copying the keys.
	head := p.Key().Head()
	if head == r.Self.Head() || head == r.Except.Head() || r.Swarm.Difficulty > 0 {
		if key := p.Key(); key == r.Self || key == r.Except || !r.Swarm.Worked(key) {
			return nil
		}
	}
	return r.Swarm.Direct(p)
}

// Many fills the capacity of an empty slice with the peers that we take from one source, and
// only a few from any one address group (the specification's "IP Diversity Filter").
func (r *Rules) Many(taken, named []*kadt.Peer) []*kadt.Peer {
	limit := r.Swarm.GroupPerReply
	// seen has a bit for each group, so that most are known to be new without a count.
	var seen [8]uint64
next:
	for _, p := range named {
		p = r.One(p)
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

// ScopeHint ends a message about an address that is out of a swarm's scope.
func ScopeHint(swarm *kadt.Swarm) string {
	if swarm.Scope != kadt.ScopePublic {
		return ""
	}
	return "; this swarm takes only public addresses, so on private ones set its Scope to kadt.ScopeAny, or use kadt.LAN() (for the command, --scope any)"
}
