package netadapter

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"syscall"
	"unicode"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multistream"

	"github.com/kadenza-dht/kadenza/kadt"
)

// maxDetail bounds the text of a failure, in runes.
const maxDetail = 300

// failure puts an error into the core's terms. conn is nil if the dial failed.
func (a *Adapter) failure(ctx context.Context, id kadt.RequestID, conn network.Conn, err error) kadt.Event {
	ev := kadt.Event{Kind: kadt.Failed, ID: id}
	switch {
	case ctx.Err() != nil:
		ev.Cause = kadt.Aborted
		return ev
	case errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}),
		errors.Is(err, &network.StreamError{ErrorCode: network.StreamProtocolNegotiationFailed, Remote: true}):
		ev.Cause, ev.Detail = kadt.NotServer, "it does not offer "+a.swarm.Protocol
		return ev
	case errors.Is(err, errOutOfScope):
		ev.Cause = kadt.NotServer
	case errors.Is(err, errDropped), errors.Is(err, errRejected), errors.Is(err, errNotListed):
		ev.Cause = kadt.Refused
	case refusedByHost(err), conn != nil && closedByUs(err):
		ev.Cause = kadt.Limited
		a.noteRefusal(err)
	case errors.Is(err, errMalformed), errors.Is(err, errOversized):
		ev.Cause = kadt.Malformed
	case conn != nil && endedByPeer(conn, err):
		ev.Cause = kadt.Refused
		return ev
	default:
		ev.Cause = kadt.Unreachable
	}
	ev.Detail = describe(err)
	switch {
	case ev.Cause != kadt.Unreachable:
	case turnedDown(conn, err):
		ev.Detail = turnedDownHint + ev.Detail
	case conn == nil && errors.Is(err, multistream.ErrTooLarge):
		ev.Detail = garbledHint + ev.Detail
	}
	return ev
}

const (
	turnedDownHint = "it hung up at once, so it is probably at a limit of connections, in all or from this IP address, or else has another swarm key: "
	garbledHint    = "its answer is garbled, so it probably has another swarm key: "
)

// turnedDown reports whether a peer has ended a new connection as its resource manager would, which is mostly without a word.
func turnedDown(conn network.Conn, err error) bool {
	if closed := (*network.ConnError)(nil); errors.As(err, &closed) {
		return closed.Remote && (closed.ErrorCode == network.ConnResourceLimitExceeded || closed.ErrorCode == network.ConnRateLimited)
	}
	hungUp := errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
	return conn == nil && (hungUp || strings.Contains(err.Error(), "CONNECTION_REFUSED (remote)"))
}

// endedByPeer reports whether a stream was reset or closed early, on a connection that still stands.
func endedByPeer(conn network.Conn, err error) bool {
	return (errors.Is(err, network.ErrReset) || errors.Is(err, io.EOF)) && !connectionLost(conn, err)
}

// refusedByHost reports whether our own host kept a send from going out.
func refusedByHost(err error) bool {
	var dial *swarm.DialError
	if !errors.As(err, &dial) || len(dial.DialErrors) == 0 {
		return exhausted(err)
	}
	if blackHoled(err) {
		return true
	}
	// The limits for one peer and one IP address are met by a peer that states many
	// dead addresses. They are no excuse if the machine was tried at another port.
	for _, refused := range dial.DialErrors {
		triedInstead := func(e swarm.TransportError) bool { return tried(e.Cause) && e.Address[0].Equal(&refused.Address[0]) }
		switch {
		case limitedForOne(refused.Cause):
			if dial.Skipped == 0 && !slices.ContainsFunc(dial.DialErrors, triedInstead) {
				return true
			}
		case exhausted(refused.Cause):
			return true
		}
	}
	return false
}

// closedByUs reports whether our own side closed the connection under a send, as the
// connection manager does when it trims.
func closedByUs(err error) bool {
	var closed *network.ConnError
	return errors.As(err, &closed) && !closed.Remote
}

// exhausted reports whether the host or the system has run out of something.
func exhausted(err error) bool {
	causes := []error{
		network.ErrResourceLimitExceeded, swarm.ErrSwarmClosed,
		syscall.EMFILE, syscall.ENFILE, syscall.ENOBUFS, syscall.ENOMEM,
	}
	return slices.ContainsFunc(causes, func(cause error) bool { return errors.Is(err, cause) })
}

// limitedForOne reports whether the resource manager refused a dial for the sake of one
// IP address or peer.
func limitedForOne(err error) bool {
	limit := limitBehind(err)
	return limit == limitRate || limit == limitPerIP || limit == limitPerPeer
}

// blackHoled reports whether the black-hole detector left a dial no address to try.
func blackHoled(err error) bool {
	return errors.Is(err, swarm.ErrDialRefusedBlackHole) && errors.Is(err, swarm.ErrNoGoodAddresses)
}

// tried reports whether the failure of one address came from the network.
func tried(err error) bool {
	return !limitedForOne(err) && !exhausted(err) &&
		!errors.Is(err, swarm.ErrDialRefusedBlackHole) && !errors.Is(err, swarm.ErrNoTransport)
}

// describe makes one short printable line of an error, which may quote a peer.
func describe(err error) string {
	text := err.Error()
	if dial := (*swarm.DialError)(nil); errors.As(err, &dial) && len(dial.DialErrors) > 0 {
		var parts []string
		for _, e := range dial.DialErrors {
			parts = append(parts, e.Address.String()+": "+e.Cause.Error())
		}
		text = strings.Join(parts, ", ")
	}
	line := []rune(strings.Join(strings.Fields(text), " "))
	if len(line) > maxDetail {
		line = append(line[:maxDetail], '…')
	}
	for i, r := range line {
		if !unicode.IsPrint(r) {
			line[i] = unicode.ReplacementChar
		}
	}
	return string(line)
}
