package testnet

import (
	"bufio"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// Script makes h a server whose answers come from the test. A nil reply sends
// nothing, and false resets the stream.
func Script(h host.Host, id string, answer func(s network.Stream, request *pb.Message) (reply *pb.Message, ok bool)) {
	h.SetStreamHandler(protocol.ID(id), func(s network.Stream) {
		in := bufio.NewReader(s)
		for {
			request := &pb.Message{}
			if protodelim.UnmarshalFrom(in, request) != nil {
				_ = s.Close()
				return
			}
			reply, ok := answer(s, request)
			if !ok {
				_ = s.Reset()
				return
			}
			if reply != nil {
				_, _ = protodelim.MarshalTo(s, reply)
			}
		}
	})
}

// Referral returns the reply to request that names peers.
func Referral(request *pb.Message, peers ...peer.AddrInfo) *pb.Message {
	reply := &pb.Message{Type: request.GetType()}
	for _, info := range peers {
		reply.CloserPeers = append(reply.CloserPeers, Entry(info))
	}
	return reply
}

// Entry returns a peer as the wire has it.
func Entry(info peer.AddrInfo) *pb.Message_Peer {
	entry := &pb.Message_Peer{Id: []byte(info.ID)}
	for _, addr := range info.Addrs {
		entry.Addrs = append(entry.Addrs, addr.Bytes())
	}
	return entry
}

// Ask sends one request on a new stream, and returns the reply.
func Ask(tb testing.TB, from, to host.Host, id string, request *pb.Message) (*pb.Message, error) {
	tb.Helper()
	require.NoError(tb, from.Connect(tb.Context(), Info(to)))
	s, err := from.NewStream(tb.Context(), to.ID(), protocol.ID(id))
	if err != nil {
		return nil, err
	}
	defer func() { _ = s.Reset() }()
	if _, err := protodelim.MarshalTo(s, request); err != nil {
		return nil, err
	}
	_ = s.CloseWrite()
	reply := &pb.Message{}
	return reply, protodelim.UnmarshalFrom(bufio.NewReader(s), reply)
}

// Content returns the CID of some text.
func Content(text string) cid.Cid {
	hash, _ := multihash.Sum([]byte(text), multihash.SHA2_256, -1) // a known function cannot fail
	return cid.NewCidV1(cid.Raw, hash)
}

// Name is an IPNS name that a test can sign for.
type Name struct {
	tb      testing.TB
	private crypto.PrivKey
	// Key is its key in the DHT.
	Key string
}

// NewName makes a name.
func NewName(tb testing.TB) *Name {
	private, _, err := crypto.GenerateEd25519Key(nil)
	require.NoError(tb, err)
	id, err := peer.IDFromPrivateKey(private)
	require.NoError(tb, err)
	return &Name{tb, private, string(ipns.NameFromPeer(id).RoutingKey())}
}

// Record signs a record that is valid for a while.
func (n *Name) Record(sequence uint64, validFor time.Duration) []byte {
	record, err := ipns.NewRecord(n.private, path.FromCid(Content("page")), sequence, time.Now().Add(validFor), time.Minute)
	require.NoError(n.tb, err)
	data, err := ipns.MarshalRecord(record)
	require.NoError(n.tb, err)
	return data
}
