package testnet

import (
	"bufio"
	"bytes"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// Dialect is how an implementation that cannot be built for the tests behaves on the wire. Each is
// written from that implementation's source, as docs/conformance.md lists it.
type Dialect string

// The dialects.
const (
	Rust    Dialect = "rust-libp2p"
	Litep2p Dialect = "litep2p"
	Nim     Dialect = "nim-libp2p"
)

// Dialects returns all of them.
func Dialects() []Dialect { return []Dialect{Rust, Litep2p, Nim} }

// RustFrame is the largest frame that rust-libp2p reads.
const RustFrame = 16 << 10

// Speaking returns a host on which any server speaks a dialect, and knows none of our extensions.
func Speaking(h host.Host, d Dialect) host.Host { return &speaking{h, d} }

type speaking struct {
	host.Host
	dialect Dialect
}

func (h *speaking) SetStreamHandler(id protocol.ID, server network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) {
		if h.dialect.converse(s, server) {
			_ = s.Close()
		} else {
			_ = s.Reset()
		}
	})
}

// converse reports whether the stream ends cleanly.
func (d Dialect) converse(s network.Stream, server network.StreamHandler) bool {
	in, limits := bufio.NewReader(s), protodelim.UnmarshalOptions{}
	if d == Rust {
		limits.MaxSize = RustFrame
	}
	for {
		request := &pb.Message{}
		if err := limits.UnmarshalFrom(in, request); err != nil {
			return err == io.EOF //nolint:errorlint // a wrapped EOF is a broken connection
		}
		d.forget(request)
		reply, ok := Consult(server, s.Conn(), request)
		switch {
		case d == Nim && request.GetType() == pb.Message_ADD_PROVIDER:
			reply = withStatus(request, ok)
		case !ok:
			return false
		}
		if reply != nil {
			d.translate(reply, s.Conn().RemotePeer())
			_, _ = protodelim.MarshalTo(s, reply) // the next read fails too
		}
		if d == Litep2p {
			// It drops the stream, which resets one whose other end is still open.
			_ = s.SetReadDeadline(time.Now().Add(time.Microsecond))
			_, err := in.ReadByte()
			return reply != nil || err == io.EOF
		}
	}
}

func (d Dialect) forget(m *pb.Message) {
	m.Undialable, m.Lifetime, m.Stamp, m.Withdraws, m.Watch = false, 0, 0, nil, nil
	if m.Record != nil {
		m.Record.Stamp = 0
	}
	if m.Record != nil && d == Nim {
		m.Record.Ttl = 0
	}
}

func (d Dialect) translate(reply *pb.Message, requester peer.ID) {
	d.forget(reply)
	if d != Rust {
		return
	}
	reply.ClusterLevelRaw = 9
	reply.ProviderPeers = slices.DeleteFunc(reply.ProviderPeers, func(p *pb.Message_Peer) bool { return peer.ID(p.GetId()) == requester })
	for _, p := range slices.Concat(reply.CloserPeers, reply.ProviderPeers) {
		suffix := ma.StringCast("/p2p/" + peer.ID(p.GetId()).String()).Bytes()
		for i := range p.Addrs {
			p.Addrs[i] = slices.Concat(p.Addrs[i], suffix)
		}
	}
}

// withStatus returns nim-libp2p's answer to an ADD_PROVIDER.
func withStatus(request *pb.Message, accepted bool) *pb.Message {
	const statusField = 11
	reply := &pb.Message{Type: pb.Message_ADD_PROVIDER, Key: request.GetKey()}
	status := protowire.AppendTag(nil, statusField, protowire.VarintType)
	reply.ProtoReflect().SetUnknown(protowire.AppendVarint(status, protowire.EncodeBool(!accepted)))
	return reply
}

// Consult has a server answer one request, as if that had come over a connection. The reply is nil if
// there is none, and ok is false if the server has reset the stream.
func Consult(server network.StreamHandler, conn network.Conn, request *pb.Message) (reply *pb.Message, ok bool) {
	s := &oneRequest{conn: conn}
	_, _ = protodelim.MarshalTo(&s.request, request) // a buffer takes all
	server(s)
	reply = &pb.Message{}
	if protodelim.UnmarshalFrom(bufio.NewReader(&s.reply), reply) != nil {
		reply = nil
	}
	return reply, s.closed
}

// oneRequest has just what a server needs of a stream.
type oneRequest struct {
	network.Stream
	conn           network.Conn
	request, reply bytes.Buffer
	closed         bool
}

func (s *oneRequest) Read(p []byte) (int, error)                 { return s.request.Read(p) }
func (s *oneRequest) Write(p []byte) (int, error)                { return s.reply.Write(p) }
func (s *oneRequest) Conn() network.Conn                         { return s.conn }
func (*oneRequest) Reset() error                                 { return nil }
func (*oneRequest) ResetWithError(network.StreamErrorCode) error { return nil }
func (*oneRequest) SetDeadline(time.Time) error                  { return nil }
func (*oneRequest) Scope() network.StreamScope                   { return &network.NullScope{} }

func (s *oneRequest) Close() error {
	s.closed = true
	return nil
}
