package world

import (
	"errors"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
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
	handler := h.handler.Load()
	if handler == nil {
		return nil, nil
	}
	reply, ok := testnet.Consult(*handler, tapConn{}, &pb.Message{Type: pb.Message_GET_PROVIDERS, Key: []byte(key)})
	if !ok {
		return nil, errors.New("the server has refused the checker's GET_PROVIDERS")
	}
	for _, provider := range reply.GetProviderPeers() {
		ids = append(ids, peer.ID(provider.GetId()))
	}
	return ids, nil
}

type tapConn struct{ network.Conn }

func (tapConn) RemotePeer() peer.ID { return kadtest.ID(0) }
func (tapConn) IsClosed() bool      { return true }

func (tapConn) RemoteMultiaddr() ma.Multiaddr { return ma.StringCast("/ip4/127.0.0.1/tcp/1") }
