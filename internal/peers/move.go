package peers

import (
	"slices"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/kadenza-dht/kadenza/kadt"
)

// MoveMatters reports whether somebody who can reach a host at its present addresses may be
// unable to at the known ones. Either peer may be nil.
//
// Only a new address can matter, since a lost one costs others a failed dial and no more.
// That another address has survived proves little: 127.0.0.1 and a container bridge always do.
func MoveMatters(known, present *kadt.Peer) bool {
	if known == nil || present == nil {
		return false
	}
	var kept, lost, gained []addressKind
	for _, a := range known.Addrs() {
		if slices.Contains(present.Addrs(), a) {
			kept = append(kept, kindOf(a))
		} else {
			lost = append(lost, kindOf(a))
		}
	}
	for _, a := range present.Addrs() {
		if !slices.Contains(known.Addrs(), a) {
			gained = append(gained, kindOf(a))
		}
	}
	beyondLoopback := func(k addressKind) bool { return k.reach != loopback }
	return slices.ContainsFunc(gained, func(k addressKind) bool {
		switch k.reach {
		case loopback:
			return !slices.ContainsFunc(kept, beyondLoopback) && !slices.Contains(kept, k)
		case relayed:
			return !slices.ContainsFunc(kept, func(other addressKind) bool { return other.reach >= relayed })
		default:
			// Whoever reaches it reaches a public address of its family too, unless it has
			// taken the place of the one that worked.
			return slices.Contains(lost, k) || !slices.Contains(kept, addressKind{public, k.family})
		}
	})
}

// addressKind is what decides who can use an address.
type addressKind struct {
	reach reach
	// family is the code of its first protocol, such as ip4.
	family int
}

type reach uint8

const (
	loopback reach = iota
	private
	relayed
	public
)

func kindOf(a kadt.Addr) addressKind {
	m := a.Multiaddr()
	k := addressKind{reach: private, family: m[0].Code()}
	switch {
	case slices.ContainsFunc(m, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT }):
		k.reach = relayed
	case manet.IsIPLoopback(m):
		k.reach = loopback
	case manet.IsPublicAddr(m):
		k.reach = public
	}
	return k
}
