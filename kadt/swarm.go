package kadt

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Swarm names a DHT and carries the rules that its members share. Start from
// [Amino], [LAN], [Private] or [Public].
type Swarm struct {
	// Protocol is the libp2p protocol ID.
	Protocol string
	// Scope says which addresses are kept, dialled and passed on.
	Scope Scope
	// Mode is the mode of a node that does not choose one.
	Mode Mode
	// GroupPerTable, GroupPerBucket and GroupPerReply limit the peers of one
	// address [Group] in the table, in a bucket, and among the referrals taken
	// from one reply. Zero is no limit.
	GroupPerTable, GroupPerBucket, GroupPerReply int
	// Difficulty is the proof of work that a server's identity must carry: the
	// number of leading zero bits in the SHA-256 hash of its key.
	Difficulty int
	// RecordsFollow keeps records on their closest servers while those change: servers
	// hand their values on to newcomers, and publishers write their kept keys to them.
	// Without it a record stays where it was written until it is next republished.
	RecordsFollow bool
}

// Scope is the kind of address that a swarm lives on.
type Scope uint8

// The scopes.
const (
	ScopeAny Scope = iota
	ScopePublic
	ScopeLocal // addresses that are not public
)

// Mode says whether a node answers requests.
type Mode uint8

// The modes.
const (
	ModeServer Mode = iota + 1
	ModeClient
	ModeAuto // a server while the host is publicly reachable
)

// String returns "server", "client" or "auto".
func (m Mode) String() string { return name(m, "", "server", "client", "auto") }

// Amino is the public IPFS DHT.
func Amino() Swarm {
	return Swarm{
		Protocol: "/ipfs/kad/1.0.0", Scope: ScopePublic, Mode: ModeAuto,
		GroupPerTable: 3, GroupPerBucket: 2, GroupPerReply: 3,
	}
}

// LAN is the IPFS DHT of a local network.
func LAN() Swarm {
	return Swarm{Protocol: "/ipfs/lan/kad/1.0.0", Scope: ScopeLocal, Mode: ModeServer, RecordsFollow: true}
}

// Private is an application's own DHT, under a protocol ID such as
// "/myapp/kad/1.0.0". It takes any address, and record types of its own.
func Private(protocol string) Swarm {
	return Swarm{Protocol: protocol, Mode: ModeServer, RecordsFollow: true}
}

// Public is an application's own DHT on the Internet. It has the address scope, the diversity limits
// and the mode of [Amino], and record types of its own.
func Public(protocol string) Swarm {
	s := Amino()
	s.Protocol, s.RecordsFollow = protocol, true
	return s
}

// IsIPFS reports whether the swarm is Amino or IPFS's LAN. Those take only /pk/ and /ipns/ values,
// and only multihashes as provider keys.
func (s Swarm) IsIPFS() bool {
	return s.Scope != ScopeAny && (s.Protocol == Amino().Protocol || s.Protocol == LAN().Protocol)
}

const (
	maxProtocolSize = 256
	maxDifficulty   = 40
)

// Validate names the first field that is out of range.
func (s Swarm) Validate() error {
	unprintable := func(r rune) bool { return unicode.IsSpace(r) || !unicode.IsPrint(r) }
	switch {
	case len(s.Protocol) < 2 || len(s.Protocol) > maxProtocolSize || s.Protocol[0] != '/' ||
		!utf8.ValidString(s.Protocol) || strings.ContainsFunc(s.Protocol, unprintable):
		return fmt.Errorf("Swarm.Protocol is %.80q: want a path like /myapp/kad/1.0.0, without spaces, of at most %d bytes",
			s.Protocol, maxProtocolSize)
	case s.Scope > ScopeLocal:
		return fmt.Errorf("Swarm.Scope is %d: want ScopeAny, ScopePublic or ScopeLocal", s.Scope)
	case s.Mode < ModeServer || s.Mode > ModeAuto:
		return fmt.Errorf("Swarm.Mode is %d: want ModeServer, ModeClient or ModeAuto", s.Mode)
	case min(s.GroupPerTable, s.GroupPerBucket, s.GroupPerReply) < 0:
		return fmt.Errorf("Swarm.GroupPerTable, GroupPerBucket and GroupPerReply are %d, %d and %d: want 0 (no limit) or more",
			s.GroupPerTable, s.GroupPerBucket, s.GroupPerReply)
	case s.Difficulty != 0 && s.IsIPFS():
		return fmt.Errorf("Swarm.Difficulty is %d: only a private swarm, or a public one of your own, can demand proof of work", s.Difficulty)
	}
	return within("Swarm.Difficulty", s.Difficulty, 0, maxDifficulty)
}

// Direct returns p with the addresses at which a server of this swarm may be
// reached, or nil if it has none.
func (s Swarm) Direct(p *Peer) *Peer {
	classes := s.allowed()
	if s.Scope != ScopeAny {
		classes &^= classesRelay
	}
	if p.classes&classes == 0 {
		return nil
	}
	return p.only(classes)
}

// Reachable returns p with the addresses that [Swarm.Allows]. There may be none.
func (s Swarm) Reachable(p *Peer) *Peer { return p.only(s.allowed()) }

// Allows reports whether a may be passed on for a provider or for the target of
// a FIND_NODE. For those, a relayed address counts.
func (s Swarm) Allows(a Addr) bool { return a.class&s.allowed() != 0 }

func (s Swarm) allowed() addrClass {
	switch s.Scope {
	case ScopePublic:
		return classesPublic
	case ScopeLocal:
		return classesLocal
	default:
		return ^addrClass(0)
	}
}

// Worked reports whether the identity with this key meets the Difficulty.
func (s Swarm) Worked(key Key) bool {
	return s.Difficulty == 0 || Key(sha256.Sum256(key[:])).CommonPrefixLength(Key{}) >= s.Difficulty
}
