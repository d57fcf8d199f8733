package kadt

import (
	"slices"

	"github.com/ipfs/go-libdht/kad"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// MaxAddrs is the most addresses that a [Peer] holds.
const MaxAddrs = 32

// Peer is an identity with its key and addresses. It is immutable, and shared
// by pointer.
type Peer struct {
	key     Key
	classes addrClass
	groups  []Group
	// firstGroup backs groups for most peers, and is at hand when key is.
	firstGroup [1]Group
	id         peer.ID
	addrs      []Addr
}

var _ kad.NodeID[Key] = (*Peer)(nil)

// NewPeer returns a peer with the distinct addresses, or with the first [MaxAddrs] of them as [Ranked].
func NewPeer(id peer.ID, addrs ...Addr) *Peer { return newPeer(id, KeyOf(string(id)), addrs) }

// PeerFromInfo converts libp2p's type, leaving out invalid addresses.
func PeerFromInfo(info peer.AddrInfo) *Peer {
	addrs := make([]Addr, 0, len(info.Addrs))
	for _, m := range info.Addrs {
		if a, err := ParseAddr(m.Bytes()); err == nil {
			addrs = append(addrs, a)
		}
	}
	return NewPeer(info.ID, addrs...)
}

func newPeer(id peer.ID, key Key, addrs []Addr) *Peer {
	p := &Peer{id: id, key: key, addrs: make([]Addr, 0, min(len(addrs), MaxAddrs))}
	for _, a := range addrs {
		if a.raw != "" && !slices.Contains(p.addrs, a) {
			p.addrs = append(p.addrs, a)
		}
		// Choosing now and then bounds the work on a list of any length.
		if len(p.addrs) == 4*MaxAddrs {
			p.addrs = Ranked(p.addrs)[:MaxAddrs]
		}
	}
	if len(p.addrs) > MaxAddrs {
		p.addrs = slices.Clone(Ranked(p.addrs)[:MaxAddrs])
	}
	p.groups = p.firstGroup[:0]
	for _, a := range p.addrs {
		p.classes |= a.class
		if a.group != 0 && !slices.Contains(p.groups, a.group) {
			p.groups = append(p.groups, a.group)
		}
	}
	return p
}

// ID returns the libp2p identity.
func (p *Peer) ID() peer.ID { return p.id }

// Key returns the peer's place in the keyspace.
func (p *Peer) Key() Key { return p.key }

// Target returns the target that finds this peer.
func (p *Peer) Target() Target { return Target{Preimage: string(p.id), Key: p.key} }

// Addrs returns the addresses. The caller must not change them.
func (p *Peer) Addrs() []Addr { return p.addrs }

// Groups returns the distinct address groups. The caller must not change them.
func (p *Peer) Groups() []Group { return p.groups }

// String returns the ID as text.
func (p *Peer) String() string { return p.id.String() }

// Info returns a fresh copy of the peer in libp2p's type.
func (p *Peer) Info() peer.AddrInfo {
	info := peer.AddrInfo{ID: p.id, Addrs: make([]ma.Multiaddr, len(p.addrs))}
	for i, a := range p.addrs {
		info.Addrs[i] = a.Multiaddr()
	}
	return info
}

// Covers reports whether p has every address of other.
func (p *Peer) Covers(other *Peer) bool {
	if p == other {
		return true
	}
	for _, a := range other.addrs {
		if !slices.Contains(p.addrs, a) {
			return false
		}
	}
	return true
}

// Merge returns p with the addresses of other in front of its own, or p itself
// if it has them all.
func (p *Peer) Merge(other *Peer) *Peer {
	if p.Covers(other) {
		return p
	}
	return newPeer(p.id, p.key, slices.Concat(other.addrs, p.addrs))
}

// only returns p with its addresses of the given classes.
func (p *Peer) only(classes addrClass) *Peer {
	if p.classes&^classes == 0 {
		return p
	}
	outside := func(a Addr) bool { return a.class&classes == 0 }
	return newPeer(p.id, p.key, slices.DeleteFunc(slices.Clone(p.addrs), outside))
}
