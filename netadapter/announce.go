package netadapter

import (
	"cmp"
	"errors"
	"io"
	"slices"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/multiformats/go-multistream"

	"github.com/kadenza-dht/kadenza/kadt"
)

var errDropped = errors.New("it did not keep the record, which has no address")

// announce writes ADD_PROVIDER messages, and waits for a sign that the server has
// taken them. They have no reply, and a server that refuses one resets the stream.
//
// A single record is confirmed by closing our side: the server closes its own once it
// has dealt with it. That is not enough for a batch, because js-libp2p closes as soon as
// it sees our close and drops what it has not read. So a batch is followed by a question,
// whose reply can only come after all that went before it.
func (a *Adapter) announce(s network.Stream, lazy multistream.LazyConn, frames *frameReader, cmd *kadt.Command) error {
	messages := cmd.Batch
	if messages == nil {
		messages = []*kadt.Message{cmd.Request}
	}
	question := a.confirmation(messages, cmd.Batch != nil)
	if question == nil {
		written := a.buffers.write(lazy, cmd.Request)
		_ = s.CloseWrite() // a quick server may have closed already
		return a.awaitClose(frames, negotiated(lazy, written))
	}

	// The first message goes out with the choice of protocol. The others are written
	// while we read, or a server that echoes would block us both.
	first, rest := a.buffers.write(lazy, messages[0]), make(chan error, 1)
	go func() { rest <- a.buffers.write(s, append(slices.Clip(messages[1:]), question)...) }()
	err := negotiated(lazy, first)
	if err == nil {
		err = a.awaitReply(frames, question, len(messages))
	}
	if err != nil {
		_ = s.Reset()
	}
	return cmp.Or(err, <-rest)
}

// confirmation returns the question to put after some announcements, or nil if none is
// needed. Some servers drop a record without an address in silence, so that is read back.
func (a *Adapter) confirmation(messages []*kadt.Message, batch bool) *kadt.Message {
	last := messages[len(messages)-1]
	switch {
	case len(last.Providers) > 0 && len(last.Providers[0].Addrs()) == 0:
		return &kadt.Message{Type: kadt.GetProviders, Key: last.Key}
	case batch:
		return &kadt.Message{Type: kadt.FindNode, Key: string(a.host.ID())}
	default:
		return nil
	}
}

// awaitClose reads the end of the stream, or an echo.
func (a *Adapter) awaitClose(frames *frameReader, negotiation error) error {
	if negotiation != nil {
		return negotiation
	}
	frame, err := frames.next()
	if err == io.EOF { //nolint:errorlint // a wrapped EOF is a broken connection
		return nil
	}
	var echo kadt.Message
	if err == nil && (a.decoder.decode(frame, &echo) != nil || echo.Type != kadt.AddProvider) {
		return errMalformed
	}
	return err
}

// awaitReply reads the reply to question, past at most one echo of each announcement.
func (a *Adapter) awaitReply(frames *frameReader, question *kadt.Message, announced int) error {
	var reply kadt.Message
	for range announced + 1 {
		frame, err := frames.next()
		if err == nil {
			err = a.decoder.decode(frame, &reply)
		}
		if err != nil {
			return err
		}
		if reply.Type != kadt.AddProvider {
			break
		}
	}
	ours := func(p *kadt.Peer) bool { return p.ID() == a.host.ID() }
	switch {
	case reply.Type != question.Type:
		return errMalformed
	case question.Type == kadt.GetProviders && !slices.ContainsFunc(reply.Providers, ours):
		return errDropped
	default:
		return nil
	}
}
