package routing

import (
	"encoding/binary"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// bucket holds the peers that share one length of prefix with us.
type bucket struct {
	// peers is in order of seniority. Snapshots share it, so a change makes a
	// new slice.
	peers []*kadt.Peer
	// entries[i] is about peers[i].
	entries []entry
	// replacements is Kademlia's replacement cache: peers that have answered, but found
	// the bucket full. The newest is last.
	replacements []replacement
}

// entry has no pointer, so that the collector need not read a million tables.
type entry struct {
	// since is when the peer was last heard or, for a suspect, when it failed.
	since kadt.Time
	// fingerprint saves a search from following each pointer in peers.
	fingerprint uint16
	// groups has a bit for each of its address groups, to the same end.
	groups uint8
	// A proven peer has taken a dial of ours, and has neither moved nor failed since.
	proven bool
	// A suspect has failed once, or has not answered since a restart. It keeps
	// its seat, but nobody is referred to it.
	suspect bool
	// An unsolicited peer came to us; we did not find it.
	unsolicited bool
	// wanted marks a peer to probe, and probing one whose probe is out.
	wanted, probing bool
}

type replacement struct {
	peer  *kadt.Peer
	heard kadt.Time
}

func fingerprintOf(key kadt.Key) uint16 { return binary.LittleEndian.Uint16(key[len(key)-2:]) }

func groupBits(groups ...kadt.Group) (bits uint8) {
	for _, g := range groups {
		bits |= 1 << ((g ^ g>>4 ^ g>>8) % 8)
	}
	return bits
}

// index returns the place of the peer with this key, or -1.
func (b *bucket) index(key kadt.Key) int {
	fingerprint := fingerprintOf(key)
	for i := range b.entries {
		if b.entries[i].fingerprint == fingerprint && b.peers[i].Key() == key {
			return i
		}
	}
	return -1
}

// live returns the peers that are not suspects.
func (b *bucket) live() []*kadt.Peer {
	if !slices.ContainsFunc(b.entries, func(e entry) bool { return e.suspect }) {
		return slices.Clip(b.peers)
	}
	live := make([]*kadt.Peer, 0, len(b.peers))
	for i, p := range b.peers {
		if !b.entries[i].suspect {
			live = append(live, p)
		}
	}
	return live
}

// keepReplacement remembers p, forgetting the oldest replacement if there are too many.
func (b *bucket) keepReplacement(p *kadt.Peer, now kadt.Time, limit int) {
	if limit == 0 {
		return
	}
	b.dropReplacement(p.Key())
	if len(b.replacements) == limit {
		b.replacements = slices.Delete(b.replacements, 0, 1)
	}
	b.replacements = append(b.replacements, replacement{p, now})
}

func (b *bucket) dropReplacement(key kadt.Key) {
	b.replacements = slices.DeleteFunc(b.replacements, func(s replacement) bool { return s.peer.Key() == key })
}

func (b *bucket) unsolicited() (n int) {
	for _, e := range b.entries {
		if e.unsolicited {
			n++
		}
	}
	return n
}

// inGroup counts the peers, other than except, with an address in the group.
func (b *bucket) inGroup(group kadt.Group, except kadt.Key) (n int) {
	bit := groupBits(group)
	for i := range b.entries {
		if b.entries[i].groups&bit != 0 && slices.Contains(b.peers[i].Groups(), group) && b.peers[i].Key() != except {
			n++
		}
	}
	return n
}
