package routing

import "github.com/kadenza-dht/kadenza/kadt"

// refusal is why a peer was turned away from the table.
type refusal uint8

const (
	accepted refusal = iota
	refusedSelf
	refusedClient
	refusedScope
	refusedWork
	refusedVetting
	refusedSilent
	refusedFull
	refusedGroup
	refusedCluster
	refusedUnsolicited
	refusedBusy
	refusedUndialable
	refusals
)

func (r refusal) String() string {
	return [refusals]string{
		"accepted", "is ourselves", "not a server", "no address in scope", "no proof of work", "barred by vetting",
		"did not answer", "bucket full", "address group full", "too close to others",
		"unsolicited share full", "too many waiting", "cannot be dialled",
	}[r]
}

// screen applies the rules that do not depend on who else is in the table, and
// returns p with the addresses to keep.
func (t *Table) screen(p *kadt.Peer) (*kadt.Peer, refusal) {
	direct := t.swarm.Direct(p)
	switch {
	case p.Key() == t.self.Key:
		return p, refusedSelf
	case direct == nil:
		return p, refusedScope
	case !t.swarm.Worked(p.Key()):
		return p, refusedWork
	}
	return direct, accepted
}

// room says whether there is a seat for a newcomer.
func (t *Table) room(p *kadt.Peer, unsolicited bool) refusal {
	if b := t.bucketOf(p.Key()); b != nil {
		switch {
		case len(b.peers) >= t.cfg.BucketSize:
			return refusedFull
		case unsolicited && !t.explored && b.unsolicited() >= (t.cfg.BucketSize+1)/2:
			return refusedUnsolicited
		}
	}
	if !t.diverse(p) {
		return refusedGroup
	}
	if t.clustered(p) {
		return refusedCluster
	}
	return accepted
}

// clustered reports whether a quarter of a wide bucket lies in p's sixteenth of
// it already. One lookup meets k peers in one spot. If they took the bucket, it
// would be a poor map of its subtree, and theirs to control if they collude.
func (t *Table) clustered(p *kadt.Peer) bool {
	depth, near := t.self.Key.CommonPrefixLength(p.Key()), 0
	if depth >= t.Depth()-1 {
		return false
	}
	for _, other := range t.buckets[depth].peers {
		if other.Key().CommonPrefixLength(p.Key()) > depth+4 {
			near++
		}
	}
	return near >= max(t.cfg.BucketSize/4, 5)
}

// diverse reports whether all of p's address groups have room for it (the
// specification's "IP Diversity Filter").
func (t *Table) diverse(p *kadt.Peer) bool {
	perTable, perBucket := t.swarm.GroupPerTable, t.swarm.GroupPerBucket
	if perTable == 0 && perBucket == 0 {
		return true
	}
	own := t.bucketOf(p.Key())
	for _, group := range p.Groups() {
		total := 0
		for i := range t.buckets {
			n := t.buckets[i].inGroup(group, p.Key())
			if perBucket > 0 && &t.buckets[i] == own && n >= perBucket {
				return false
			}
			total += n
		}
		if perTable > 0 && total >= perTable {
			return false
		}
	}
	return true
}

// SetExplored says that the node has looked around for itself, so that peers
// who come to it may take any free seat. Until then they get half of a bucket.
func (t *Table) SetExplored() { t.explored = true }
