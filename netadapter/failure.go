package netadapter

import (
	"context"
	"errors"
	"io"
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
	case errors.Is(err, network.ErrResourceLimitExceeded), errors.Is(err, swarm.ErrSwarmClosed),
		errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE):
		ev.Cause = kadt.Limited
	case errors.Is(err, errMalformed), errors.Is(err, errOversized):
		ev.Cause = kadt.Malformed
	case conn != nil && !connectionLost(conn, err) && (errors.Is(err, network.ErrReset) || errors.Is(err, io.EOF)):
		ev.Cause = kadt.Refused
		return ev
	default:
		ev.Cause = kadt.Unreachable
	}
	ev.Detail = describe(err)
	return ev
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
