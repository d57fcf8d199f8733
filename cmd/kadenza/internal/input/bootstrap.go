package input

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// Bootstrap is whom to join through.
type Bootstrap struct {
	Peers []peer.AddrInfo
	// Unknown are the names and addresses that do not say who is there.
	Unknown []ma.Multiaddr
}

// ReadBootstrap reads multiaddresses and HOST:PORTs. A value may also name a file that lists them.
func ReadBootstrap(values []string) (b Bootstrap, _ error) {
	for _, value := range values {
		err := b.add(value)
		if err == nil {
			continue
		}
		list, openErr := os.Open(value)
		if errors.Is(openErr, os.ErrNotExist) {
			return b, fmt.Errorf("%w; nor is there a file of that name", err)
		} else if openErr != nil {
			return b, openErr
		}
		before := b.Len()
		if err := errors.Join(Lines(value, list, b.add), list.Close()); err != nil {
			return b, err
		} else if b.Len() == before {
			return b, fmt.Errorf("%s lists no address", value)
		}
	}
	return b, nil
}

// Len counts the entries.
func (b *Bootstrap) Len() int { return len(b.Peers) + len(b.Unknown) }

func (b *Bootstrap) add(text string) error {
	addr, err := ma.NewMultiaddr(asMultiaddr(Trim(text)))
	if err != nil {
		return fmt.Errorf("%.120q is not an address like /ip4/192.168.1.5/tcp/4001/p2p/12D3…, /dnsaddr/NAME or HOST:PORT: %w", text, err)
	}
	transport, id := peer.SplitAddr(addr)
	hasPort := slices.ContainsFunc(transport, func(c ma.Component) bool { return c.Code() == ma.P_TCP || c.Code() == ma.P_UDP })
	switch {
	case len(transport) == 0:
		return fmt.Errorf("%.120q needs an address before the peer's ID, as `kadenza serve` prints them", text)
	case id != "":
		b.Peers = append(b.Peers, peer.AddrInfo{ID: id, Addrs: []ma.Multiaddr{transport}})
	case !hasPort && addr[0].Code() != ma.P_DNSADDR:
		return fmt.Errorf("%.120q needs a port, as in %.120s/tcp/4001", text, addr)
	default:
		b.Unknown = append(b.Unknown, addr)
	}
	return nil
}

// asMultiaddr rewrites HOST:PORT, and leaves all else as it is.
func asMultiaddr(text string) string {
	host, port, err := net.SplitHostPort(text)
	if err != nil || host == "" || strings.ContainsAny(text, `/\`) {
		return text
	}
	switch ip, _ := netip.ParseAddr(host); {
	case ip.Is4():
		return "/ip4/" + host + "/tcp/" + port
	case ip.Is6():
		return "/ip6/" + host + "/tcp/" + port
	default:
		return "/dns/" + host + "/tcp/" + port
	}
}
