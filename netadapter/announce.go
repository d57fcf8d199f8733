package netadapter

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"

	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/kadenza-dht/kadenza/kadt"
)

var (
	errDropped  = errors.New("it did not keep the record, which has no address")
	errRejected = errors.New("it has rejected the record")
)

// announce writes ADD_PROVIDER messages, and waits for a sign that the server has
// taken them. They have no reply, and a server that refuses one resets the stream.
//
// A single record is confirmed by closing our side: the server closes its own once it
// has dealt with it. That is not enough for a batch, because js-libp2p closes as soon as
// it sees our close and drops what it has not read. So a batch is followed by a question,
// whose reply can only come after all that went before it.
func (a *Adapter) announce(ctx context.Context, conn network.Conn, cmd *kadt.Command) error {
	records := recordsOf(cmd, a.localityOf(conn))
	if a.remotes.of(conn.RemotePeer()).habit == readsOne {
		return a.announceApart(ctx, conn, cmd.ID, records)
	}
	lone := cmd.Batch == nil && !lacksAddress(records[0])
	var err error
	if lone {
		err = a.announceOne(ctx, conn, records[0])
	}
	// js-libp2p resets a stream whose end comes while it waits for another message,
	// although it has taken the record. As a batch, the record gets a sure answer.
	if !lone || errors.Is(err, network.ErrReset) {
		err = a.converse(ctx, conn, func(s *stream) error { return a.announceTogether(s, records) })
	}
	if endedByPeer(conn, err) && a.findHabit(ctx, conn) == readsOne {
		return a.announceApart(ctx, conn, cmd.ID, records)
	}
	return err
}

// recordsOf returns those of a send, with the addresses that are of use to its server.
func recordsOf(cmd *kadt.Command, locality kadt.Locality) []*kadt.Message {
	records := slices.Clone(cmd.Batch)
	if records == nil {
		records = []*kadt.Message{cmd.Request}
	}
	var stated, useful *kadt.Message // those of a batch name the same provider
	for i, m := range records {
		if stated == nil || !slices.Equal(m.Providers, stated.Providers) {
			stated, useful = m, recordFor(m, locality)
		}
		if useful != stated {
			records[i] = new(*m)
			records[i].Providers = useful.Providers
		}
	}
	return records
}

func recordFor(m *kadt.Message, locality kadt.Locality) *kadt.Message {
	if len(m.Providers) != 1 {
		return m
	}
	if useful := statedAcross(m.Providers[0], locality); useful != m.Providers[0] {
		m = new(*m)
		m.Providers = []*kadt.Peer{useful}
	}
	return m
}

// lacksAddress reports whether a record has none. Some servers drop such a one in silence, so it is read back.
func lacksAddress(record *kadt.Message) bool {
	return len(record.Providers) > 0 && len(record.Providers[0].Addrs()) == 0
}

// announceOne writes a record, and reads the end of the stream or an echo. Only a new stream will
// do: the end of an idle one may have been on its way before the record was.
func (a *Adapter) announceOne(ctx context.Context, conn network.Conn, record *kadt.Message) error {
	return a.onNewStream(ctx, conn, func(s *stream) error {
		s.reusable = false
		written := a.buffers.write(s.lazy, record)
		_ = s.CloseWrite() // a quick server may have closed already
		if err := negotiated(s.lazy, written); err != nil {
			return err
		}
		var echo kadt.Message
		switch err := a.read(s, &echo); {
		case err == io.EOF: //nolint:errorlint // a wrapped EOF is a broken connection
			return nil
		case err == nil && echo.Type != kadt.AddProvider:
			return errMalformed
		default:
			return err
		}
	})
}

// announceTogether writes records and a question, and reads the reply past at most one echo of each record.
func (a *Adapter) announceTogether(s *stream, records []*kadt.Message) error {
	question := a.findSelf()
	if last := records[len(records)-1]; lacksAddress(last) {
		question = &kadt.Message{Type: kadt.GetProviders, Key: last.Key}
	}
	// The first message goes out with the choice of protocol. The others are written
	// while we read, or a server that echoes would block us both.
	first, rest := a.buffers.write(s.lazy, records[0]), make(chan error, 1)
	go func() { rest <- a.buffers.write(s, append(slices.Clip(records[1:]), question)...) }()
	var reply kadt.Message
	err := negotiated(s.lazy, first)
	if err == nil {
		err = a.readPastEchoes(s, len(records), &reply)
	}
	switch {
	case err != nil:
	case reply.Type != question.Type:
		err = errMalformed
	case reply.OmitsRequester:
	// rust-libp2p cannot show us our own record, and drops none for lack of an address.
	case reply.Type == kadt.GetProviders && !a.listsUs(&reply):
		err = errDropped
	}
	if err != nil {
		_ = s.Reset()
	}
	return cmp.Or(err, <-rest)
}

func (a *Adapter) findSelf() *kadt.Message {
	return &kadt.Message{Type: kadt.FindNode, Key: string(a.host.ID())}
}

func (a *Adapter) listsUs(reply *kadt.Message) bool {
	return slices.ContainsFunc(reply.Providers, func(p *kadt.Peer) bool { return p.ID() == a.host.ID() })
}

// readPastEchoes reads the reply to a question that has followed so many records.
func (a *Adapter) readPastEchoes(s *stream, records int, reply *kadt.Message) (err error) {
	reply.Type = kadt.AddProvider
	for read := 0; err == nil && reply.Type == kadt.AddProvider && read <= records; read++ {
		err = a.read(s, reply)
	}
	return err
}

// rejects reports whether a well-formed frame has the status with which nim-libp2p turns a record down.
func rejects(frame []byte) (rejected bool) {
	const statusRejected = 1
	for len(frame) > 0 {
		var f field
		f, frame, _ = nextField(frame)
		if f.number == fieldStatus && f.kind == protowire.VarintType {
			rejected = f.varint == statusRejected
		}
	}
	return rejected
}
