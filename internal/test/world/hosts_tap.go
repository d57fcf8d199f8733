package world

import (
	"bufio"
	"bytes"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// tappedHost lets the checker ask a server what it holds, past the network and its troubles.
type tappedHost struct {
	host.Host
	handler atomic.Pointer[network.StreamHandler]
}

func (h *tappedHost) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	h.handler.Store(&handler)
	h.Host.SetStreamHandler(id, handler)
}

// providers returns none for a client.
func (h *tappedHost) providers(key string) (ids []peer.ID, err error) {
	handler, stream, reply := h.handler.Load(), &tapStream{}, &pb.Message{}
	if handler == nil {
		return nil, nil
	}
	if _, err := protodelim.MarshalTo(&stream.request, &pb.Message{Type: pb.Message_GET_PROVIDERS, Key: []byte(key)}); err != nil {
		return nil, err
	}
	(*handler)(stream)
	err = protodelim.UnmarshalFrom(bufio.NewReader(&stream.reply), reply)
	for _, provider := range reply.GetProviderPeers() {
		ids = append(ids, peer.ID(provider.GetId()))
	}
	return ids, err
}

// tapStream has just what a server needs to answer one request.
type tapStream struct {
	network.Stream
	request, reply bytes.Buffer
}

func (s *tapStream) Read(p []byte) (int, error)  { return s.request.Read(p) }
func (s *tapStream) Write(p []byte) (int, error) { return s.reply.Write(p) }
func (*tapStream) Close() error                  { return nil }
func (*tapStream) Reset() error                  { return nil }
func (*tapStream) SetDeadline(time.Time) error   { return nil }
func (*tapStream) Scope() network.StreamScope    { return &network.NullScope{} }
func (*tapStream) Conn() network.Conn            { return tapConn{} }

type tapConn struct{ network.Conn }

func (tapConn) RemotePeer() peer.ID { return kadtest.ID(0) }
