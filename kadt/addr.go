package kadt

import (
	"errors"
	"fmt"
	"net"
	"strings"

	asnutil "github.com/libp2p/go-libp2p-asn-util"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// maxAddrSize leaves room for a relayed WebTransport address with certificate
// hashes, the longest kind in use.
const maxAddrSize = 512

// Addr is a valid multiaddress in its wire form, classified once.
type Addr struct {
	raw   string
	group Group
	class addrClass
}

// addrClass has one bit set for an address, and several for a peer's set. The lower the bit, the
// more peers can use the address.
type addrClass uint8

const (
	classPublic addrClass = 1 << iota
	classPublicRelay
	classPrivate
	classPrivateRelay
	classLoopback
	classLoopbackRelay
	classOther

	classesPublic   = classPublic | classPublicRelay
	classesLoopback = classLoopback | classLoopbackRelay
	classesLocal    = classPrivate | classPrivateRelay | classesLoopback
	classesRelay    = classPublicRelay | classPrivateRelay | classLoopbackRelay
)

// Group names the addresses that one operator can cheaply hold: an IPv4 /16
// (a /8 in the legacy class A blocks) or an IPv6 autonomous system. Addresses
// that are not public IP addresses are in group zero, which has no limit.
type Group uint64

const (
	groupSlash8 Group = (iota + 1) << 32
	groupSlash16
	groupASN
	groupSlash32 // IPv6 space that no known system announces
)

// ParseAddr checks and classifies the binary form of a multiaddress. It strips a /p2p/ID from
// the end, where rust-libp2p repeats whose address it is.
func ParseAddr(raw []byte) (Addr, error) {
	if len(raw) > maxAddrSize {
		return Addr{}, fmt.Errorf("address of %d bytes is over the limit of %d", len(raw), maxAddrSize)
	}
	m, err := ma.NewMultiaddrBytes(raw)
	if err != nil {
		return Addr{}, err
	}
	if last := len(m) - 1; last >= 0 && m[last].Code() == ma.P_P2P {
		m = m[:last]
		raw = m.Bytes()
	}
	if len(m) == 0 {
		return Addr{}, errors.New("empty address")
	}
	a := Addr{raw: string(raw), class: classify(m)}
	if a.class == classPublic {
		a.group = groupOf(m)
	}
	return a, nil
}

func classify(m ma.Multiaddr) addrClass {
	direct, relayed := classOther, classOther
	switch {
	case manet.IsPublicAddr(m):
		direct, relayed = classPublic, classPublicRelay
	case isLoopback(m):
		direct, relayed = classLoopback, classLoopbackRelay
	case manet.IsPrivateAddr(m), isLocalUnicast(m[0]):
		direct, relayed = classPrivate, classPrivateRelay
	}
	for i := range m {
		if m[i].Code() == ma.P_CIRCUIT {
			return relayed
		}
	}
	return direct
}

func isLoopback(m ma.Multiaddr) bool {
	switch m[0].Code() {
	case ma.P_DNS, ma.P_DNS4, ma.P_DNS6, ma.P_DNSADDR:
		return strings.HasSuffix("."+strings.ToLower(m[0].Value()), ".localhost")
	default:
		return manet.IsIPLoopback(m)
	}
}

// isLocalUnicast reports whether an address that is not public can still name one
// host. Overlays and clusters use such ranges: Yggdrasil has 200::/7, and others
// take 198.18.0.0/15 or names under .local.
func isLocalUnicast(c ma.Component) bool {
	switch c.Code() {
	case ma.P_IP4, ma.P_IP6:
		return net.IP(c.RawValue()).IsGlobalUnicast()
	case ma.P_DNS, ma.P_DNS4, ma.P_DNS6:
		return true
	default:
		return false
	}
}

func groupOf(m ma.Multiaddr) Group {
	if code := m[0].Code(); code != ma.P_IP4 && code != ma.P_IP6 {
		return 0
	}
	ip := net.IP(m[0].RawValue())
	if v4 := ip.To4(); v4 != nil {
		switch v4[0] {
		case 12, 17, 19, 38, 48, 53, 56, 73: // each belongs to one organisation
			return groupSlash8 | Group(v4[0])
		}
		return groupSlash16 | Group(v4[0])<<8 | Group(v4[1])
	}
	if asn := asnutil.AsnForIPv6(ip); asn != 0 {
		return groupASN | Group(asn)
	}
	return groupSlash32 | Group(ip[0])<<24 | Group(ip[1])<<16 | Group(ip[2])<<8 | Group(ip[3])
}

// Raw returns the binary form.
func (a Addr) Raw() string { return a.raw }

// Multiaddr returns a fresh copy of the address in libp2p's type. It is nil
// for the zero Addr.
func (a Addr) Multiaddr() ma.Multiaddr {
	m, _ := ma.NewMultiaddrBytes([]byte(a.raw)) // ParseAddr has checked it
	return m
}
