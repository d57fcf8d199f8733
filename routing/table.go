package routing

import (
	"iter"
	"math"
	"slices"

	"github.com/ipfs/go-libdht/kad"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Table is Kademlia's k-buckets, numbered by the length of the prefix shared
// with us. A peer keeps its seat for as long as it answers.
type Table struct {
	self  kadt.Target
	swarm kadt.Swarm
	cfg   *kadt.Config
	// buckets reaches as deep as any peer ever has.
	buckets []bucket
	// size counts all peers, suspects among them.
	size, suspects int
	// depth is that of the neighbourhood, and neighbours counts its peers.
	depth, neighbours int
	// wanted counts the entries that are marked for a probe.
	wanted int
	// explored lifts the limit on unsolicited peers.
	explored   bool
	lost       lostPeers
	undialable undialablePeers
	// snapshot is nil when a change has outdated it.
	snapshot *Snapshot
}

var _ kad.RoutingTable[kadt.Key, *kadt.Peer] = (*Table)(nil)

// NewTable returns the empty table of the node self. The swarm and the
// configuration must be valid.
func NewTable(self kadt.Target, swarm kadt.Swarm, cfg *kadt.Config) *Table {
	return &Table{self: self, swarm: swarm, cfg: cfg}
}

// Len counts the peers, whether or not their last request succeeded.
func (t *Table) Len() int { return t.size }

// Live counts the peers that are not suspected of having left.
func (t *Table) Live() int { return t.size - t.suspects }

// Peers returns all peers, suspects among them, by bucket and seniority.
func (t *Table) Peers() []*kadt.Peer {
	peers := make([]*kadt.Peer, 0, t.size)
	for p := range t.all() {
		peers = append(peers, p)
	}
	return peers
}

// AddNode seats p if the swarm's rules and its bucket allow.
func (t *Table) AddNode(p *kadt.Peer) bool {
	_, ok := t.add(p, entry{})
	return ok
}

// add returns p as it was seated.
func (t *Table) add(p *kadt.Peer, e entry) (*kadt.Peer, bool) {
	p, why := t.screen(p)
	if why != accepted || t.entry(p.Key()) != nil || t.room(p, false) != accepted {
		return nil, false
	}
	t.seat(p, e)
	return p, true
}

// RemoveKey removes the peer with this key, and reports whether it was there.
func (t *Table) RemoveKey(key kadt.Key) bool {
	b, i := t.find(key)
	if i < 0 {
		return false
	}
	t.setSuspect(&b.entries[i], false)
	t.setWanted(&b.entries[i], false)
	b.peers = slices.Concat(b.peers[:i], b.peers[i+1:])
	b.entries = slices.Delete(b.entries, i, i+1)
	t.size--
	t.measure()
	t.snapshot = nil
	return true
}

// GetNode returns the peer with this key.
func (t *Table) GetNode(key kadt.Key) (*kadt.Peer, bool) {
	if b, i := t.find(key); i >= 0 {
		return b.peers[i], true
	}
	return nil, false
}

// NearestNodes returns the n live peers closest to key. If there are fewer than k,
// the closest suspects follow: after an outage they are all that we have.
func (t *Table) NearestNodes(key kadt.Key, n int) []*kadt.Peer {
	peers := t.Snapshot().Nearest(make([]*kadt.Peer, 0, min(n+1, t.size)), key, n, t.self.Key)
	if len(peers) >= min(n, t.cfg.BucketSize) || t.suspects == 0 {
		return peers
	}
	var suspects []*kadt.Peer
	for p, e := range t.all() {
		if e.suspect {
			suspects = append(suspects, p)
		}
	}
	return appendSorted(peers, suspects, key, n, t.self.Key)
}

// Snapshot returns the live peers. It is the same pointer until they change.
func (t *Table) Snapshot() *Snapshot {
	if t.snapshot == nil {
		t.snapshot = &Snapshot{self: t.self.Key, buckets: make([][]*kadt.Peer, len(t.buckets)), undialable: t.undialable.keys()}
		for i := range t.buckets {
			t.snapshot.buckets[i] = t.buckets[i].live()
		}
	}
	return t.snapshot
}

// Depth is the length of the longest prefix that our k nearest peers all share
// with us. We know, and are asked to store, what lies under it.
func (t *Table) Depth() int { return t.depth }

// measure follows each change of the table's peers.
func (t *Table) measure() {
	for t.depth, t.neighbours = len(t.buckets), 0; t.depth > 0 && t.neighbours < t.cfg.BucketSize; {
		t.depth--
		t.neighbours += len(t.buckets[t.depth].peers)
	}
}

// scale is the size of the swarm as our own neighbourhood suggests it. It is
// rough, and whoever surrounds us can inflate it.
func (t *Table) scale() float64 {
	return math.Ldexp(float64(t.neighbours+1), t.depth)
}

func (t *Table) all() iter.Seq2[*kadt.Peer, *entry] {
	return func(yield func(*kadt.Peer, *entry) bool) {
		for i := range t.buckets {
			b := &t.buckets[i]
			for j, p := range b.peers {
				if !yield(p, &b.entries[j]) {
					return
				}
			}
		}
	}
}

// bucketOf returns nil for a key that is deeper than all buckets.
func (t *Table) bucketOf(key kadt.Key) *bucket {
	if i := t.self.Key.CommonPrefixLength(key); i < len(t.buckets) {
		return &t.buckets[i]
	}
	return nil
}

func (t *Table) find(key kadt.Key) (*bucket, int) {
	if b := t.bucketOf(key); b != nil {
		return b, b.index(key)
	}
	return nil, -1
}

// entry returns nil for a stranger. The pointer holds until the next change.
func (t *Table) entry(key kadt.Key) *entry {
	if b, i := t.find(key); i >= 0 {
		return &b.entries[i]
	}
	return nil
}

// seat adds a peer that has passed screen and room.
func (t *Table) seat(p *kadt.Peer, e entry) {
	for len(t.buckets) <= t.self.Key.CommonPrefixLength(p.Key()) {
		t.buckets = append(t.buckets, bucket{})
	}
	b := t.bucketOf(p.Key())
	b.dropReplacement(p.Key())
	t.lost.drop(p.Key())
	e.fingerprint, e.groups = fingerprintOf(p.Key()), groupBits(p.Groups()...)
	if k := t.cfg.BucketSize; len(b.peers) == cap(b.peers) { // doubling would overshoot k
		b.peers = append(make([]*kadt.Peer, 0, min(4*len(b.peers)+4, k)), b.peers...)
	}
	if len(b.entries) == cap(b.entries) {
		b.entries = append(make([]entry, 0, cap(b.peers)), b.entries...)
	}
	// Appending leaves alone the part of the array that snapshots see.
	b.peers, b.entries = append(b.peers, p), append(b.entries, e)
	t.size++
	t.measure()
	if e.suspect {
		t.suspects++
	}
	t.snapshot = nil
}

// readdress replaces the addresses of a seated peer.
func (t *Table) readdress(p *kadt.Peer) {
	b, i := t.find(p.Key())
	b.peers = slices.Clone(b.peers)
	b.peers[i], b.entries[i].groups = p, groupBits(p.Groups()...)
	t.snapshot = nil
}

// evict removes p, and gives its seat to the newest replacement that may have it.
func (t *Table) evict(p *kadt.Peer, out []kadt.Command) []kadt.Command {
	if !t.RemoveKey(p.Key()) {
		return out
	}
	out = append(out, kadt.Command{Kind: kadt.Removed, Peer: p})
	for _, s := range slices.Backward(t.bucketOf(p.Key()).replacements) {
		if t.room(s.peer, false) == accepted {
			t.seat(s.peer, entry{since: s.heard})
			// It may have left since it answered.
			t.setWanted(t.entry(s.peer.Key()), true)
			return append(out, kadt.Command{Kind: kadt.Added, Peer: s.peer})
		}
	}
	return out
}

func (t *Table) setSuspect(e *entry, suspect bool) {
	if flip(&e.suspect, suspect, &t.suspects) {
		t.snapshot = nil
	}
}

func (t *Table) setWanted(e *entry, wanted bool) { flip(&e.wanted, wanted, &t.wanted) }

// flip sets a flag, keeps the count of such flags, and reports a change.
func flip(flag *bool, to bool, count *int) bool {
	if *flag == to {
		return false
	}
	*flag = to
	if to {
		*count++
	} else {
		*count--
	}
	return true
}
