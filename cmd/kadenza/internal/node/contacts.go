package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"
	"github.com/multiformats/go-multistream"
)

const (
	// maxContacts bounds the addresses of one name that are tried at a time, and maxAliases the names that lead to them.
	maxContacts = 16
	maxAliases  = 4
	// contactTime bounds a search. Once it has found somebody, the others have lateContacts more.
	contactTime  = 5 * time.Second
	lateContacts = 500 * time.Millisecond
)

// contact is what has come of one address.
type contact struct {
	peer peer.AddrInfo
	err  error
}

// Contacts finds out who is at some addresses now, which name no peer. It trusts the DNS and whoever
// answers. The error, if any, is about those that it has not found.
func Contacts(ctx context.Context, h host.Host, addrs []ma.Multiaddr) (peers []peer.AddrInfo, _ error) {
	ctx, cancel := context.WithTimeout(ctx, contactTime)
	defer cancel()
	contacts := make(chan contact)
	go func() {
		defer close(contacts)
		search(ctx, h, addrs, maxAliases, contacts)
	}()
	var troubles []string
	for c := range contacts {
		switch {
		case c.err != nil:
			troubles = append(troubles, strings.Join(strings.Fields(c.err.Error()), " "))
		case c.peer.ID != h.ID():
			peers = append(peers, c.peer)
			time.AfterFunc(lateContacts, cancel)
		}
	}
	const named = 3
	switch {
	case len(troubles) > named:
		return peers, fmt.Errorf("%s; and %d more", strings.Join(troubles[:named], "; "), len(troubles)-named)
	case len(troubles) > 0:
		return peers, errors.New(strings.Join(troubles, "; "))
	case len(peers) == 0 && len(addrs) > 0:
		return nil, errors.New("--bootstrap leads to this node alone")
	default:
		return peers, nil
	}
}

// search follows all addresses at once.
func search(ctx context.Context, h host.Host, addrs []ma.Multiaddr, aliases int, contacts chan<- contact) {
	var searches sync.WaitGroup
	defer searches.Wait()
	for _, addr := range addrs {
		searches.Go(func() {
			// A name that has a peer's ID, or a certificate, is the host's to resolve.
			transport, id := peer.SplitAddr(addr)
			isAlias := len(addr) > 0 && addr[0].Code() == ma.P_DNSADDR
			certified := slices.ContainsFunc(addr, func(c ma.Component) bool { return c.Code() == ma.P_WSS || c.Code() == ma.P_TLS })
			var err error
			switch {
			case id != "":
			case isAlias, madns.Matches(addr) && !certified:
				var next []ma.Multiaddr
				next, err = resolve(ctx, addr, aliases)
				if err == nil {
					search(ctx, h, next, aliases-1, contacts)
					return
				}
			default:
				id, err = whoIsAt(ctx, h, addr)
			}
			if err != nil {
				err = fmt.Errorf("%.200q: %w", addr, err)
			}
			contacts <- contact{peer.AddrInfo{ID: id, Addrs: []ma.Multiaddr{transport}}, err}
		})
	}
}

// resolve returns some of the addresses that a name stands for.
func resolve(ctx context.Context, name ma.Multiaddr, aliases int) ([]ma.Multiaddr, error) {
	if aliases == 0 {
		return nil, fmt.Errorf("it is behind more than %d names", maxAliases)
	}
	addrs, err := madns.Resolve(ctx, name)
	if err == nil && len(addrs) == 0 {
		err = errors.New("the name lists no address")
	}
	rand.Shuffle(len(addrs), func(i, j int) { addrs[i], addrs[j] = addrs[j], addrs[i] })
	return addrs[:min(len(addrs), maxContacts>>(maxAliases-aliases))], err
}

// whoIsAt learns a peer's ID. go-libp2p dials only a peer that it can name, but it says who has answered instead.
func whoIsAt(ctx context.Context, h host.Host, addr ma.Multiaddr) (peer.ID, error) {
	const nobody = peer.ID("\x00\x06nobody")
	network, _ := h.Network().(*swarm.Swarm)
	if own, _ := network.InterfaceListenAddresses(); slices.ContainsFunc(own, addr.Equal) {
		return h.ID(), nil
	}
	dialer := network.TransportForDialing(addr)
	if dialer == nil {
		return "", errors.New("the node has no transport for it")
	}
	conn, err := dialer.Dial(ctx, addr, nobody)
	var mismatch sec.ErrPeerIDMismatch
	switch {
	case err == nil:
		return conn.RemotePeer(), conn.Close()
	case errors.As(err, &mismatch):
		return mismatch.Actual, nil
	case errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET):
		return "", fmt.Errorf("it hung up at once, as at a limit of connections or with another swarm key: %w", err)
	case errors.Is(err, multistream.ErrTooLarge):
		return "", fmt.Errorf("its answer is garbled, so it probably has another swarm key: %w", err)
	default:
		return "", err
	}
}
