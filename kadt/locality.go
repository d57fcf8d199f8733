package kadt

import (
	"cmp"
	"slices"
)

// Locality says how near the two ends of a connection are, and so which of the addresses that one
// end knows are of use to the other.
type Locality uint8

// The localities, nearest first.
const (
	SameMachine Locality = iota // all addresses
	SameNetwork                 // all but loopback
	Internet                    // neither loopback nor private ones
)

func (l Locality) useful() addrClass {
	switch l {
	case SameMachine:
		return ^addrClass(0)
	case SameNetwork:
		return ^classesLoopback
	default:
		return ^classesLocal
	}
}

// Allows reports whether an address is of use across such a connection.
func (l Locality) Allows(a Addr) bool { return a.class&l.useful() != 0 }

// Locality returns that of a connection whose far end has this address. An address that is
// neither public nor private, such as a Unix socket's, rules nothing out.
func (a Addr) Locality() Locality {
	switch {
	case a.class&classesPublic != 0:
		return Internet
	case a.class&(classPrivate|classPrivateRelay) != 0:
		return SameNetwork
	default:
		return SameMachine
	}
}

// Across returns p with the addresses that l allows. There may be none.
func (p *Peer) Across(l Locality) *Peer { return p.only(l.useful()) }

// Ranked returns a copy of some addresses in which those come first that are of use to the most peers.
//
// Within a class the shorter go first. So each interface has TCP and QUIC before any has the
// transports for browsers, whose addresses carry certificate hashes.
func Ranked(addrs []Addr) []Addr {
	ranked := slices.Clone(addrs)
	slices.SortStableFunc(ranked, func(a, b Addr) int { return cmp.Or(cmp.Compare(a.class, b.class), cmp.Compare(len(a.raw), len(b.raw))) })
	return ranked
}
