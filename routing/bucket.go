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
	// spares have answered, but found the bucket full. The newest is last.
	spares []spare
}

// entry has no pointer, so that the collector need not read a million tables.
type entry struct {
	// since is when the peer was last heard or, for a suspect, when it failed.
	since kadt.Time
	// tag spares a search from following each pointer in peers.
	tag uint16
	// groups has a bit for each of its address groups, to the same end.
	groups uint16
	// A suspect has failed once, or has not answered since a restart. It keeps
	// its seat, but nobody is referred to it.
	suspect bool
	// An unsolicited peer came to us; we did not find it.
	unsolicited bool
	// wanted marks a peer to probe, and probing one whose probe is out.
	wanted, probing bool
}

type spare struct {
	peer  *kadt.Peer
	heard kadt.Time
}

func tagOf(key kadt.Key) uint16 { return binary.LittleEndian.Uint16(key[len(key)-2:]) }

func groupBits(groups ...kadt.Group) (bits uint16) {
	for _, g := range groups {
		bits |= 1 << ((g ^ g>>4 ^ g>>8) % 16)
	}
	return bits
}

// index returns the place of the peer with this key, or -1.
func (b *bucket) index(key kadt.Key) int {
	tag := tagOf(key)
	for i := range b.entries {
		if b.entries[i].tag == tag && b.peers[i].Key() == key {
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

// keepSpare remembers p, forgetting the oldest spare if there are too many.
func (b *bucket) keepSpare(p *kadt.Peer, now kadt.Time, limit int) {
	if limit == 0 {
		return
	}
	b.dropSpare(p.Key())
	if len(b.spares) == limit {
		b.spares = slices.Delete(b.spares, 0, 1)
	}
	b.spares = append(b.spares, spare{p, now})
}

func (b *bucket) dropSpare(key kadt.Key) {
	b.spares = slices.DeleteFunc(b.spares, func(s spare) bool { return s.peer.Key() == key })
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
