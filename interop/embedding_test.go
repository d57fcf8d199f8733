package interop

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/bitswap"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	chunker "github.com/ipfs/boxo/chunker"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs/importer"
	unixfsio "github.com/ipfs/boxo/ipld/unixfs/io"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	format "github.com/ipfs/go-ipld-format"
	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// fileSharer is a small IPFS node: boxo's bitswap, with Kadenza to announce and find blocks.
type fileSharer struct {
	host     host.Host
	dht      *coord.Coordinator
	exchange *bitswap.Bitswap
	files    format.DAGService
}

func newFileSharer(ctx context.Context, mode coord.Mode, through ...peer.AddrInfo) *fileSharer {
	s := &fileSharer{host: must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")))}
	s.dht = must(coord.New(netadapter.New(s.host, kadt.LAN()), coord.WithMode(mode), coord.WithBootstrapPeers(through...)))
	// Every block that is stored is announced, and kept announced.
	blocks := blockstore.NewBlockstore(dssync.MutexWrap(datastore.NewMapDatastore()), blockstore.Provider(s.dht.MultihashProvider()))
	s.exchange = bitswap.New(ctx, bsnet.NewFromIpfsHost(s.host), s.dht, blocks)
	s.files = merkledag.NewDAGService(blockservice.New(blocks, s.exchange))
	return s
}

func (s *fileSharer) close() { _, _, _ = s.exchange.Close(), s.dht.Close(), s.host.Close() }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func Example_bitswap() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	server := newFileSharer(ctx, coord.ModeServer)
	defer server.close()
	author := newFileSharer(ctx, coord.ModeClient, *host.InfoFromHost(server.host))
	defer author.close()
	reader := newFileSharer(ctx, coord.ModeClient, *host.InfoFromHost(server.host))
	defer reader.close()

	text := bytes.Repeat([]byte("Kademlia, "), 100_000)
	root := must(importer.BuildDagFromReader(author.files, chunker.DefaultSplitter(bytes.NewReader(text)))).Cid()
	for must(author.dht.Publication(string(root.Hash()))).Pending && ctx.Err() == nil {
		time.Sleep(10 * time.Millisecond)
	}
	fmt.Println("the reader's link to the author:", reader.host.Network().Connectedness(author.host.ID()))

	for _, s := range []*fileSharer{reader, server} {
		file := must(unixfsio.NewDagReader(ctx, must(s.files.Get(ctx, root)), s.files))
		fmt.Println("fetched the whole file:", bytes.Equal(must(io.ReadAll(file)), text))
	}
	// Output:
	// the reader's link to the author: NotConnected
	// fetched the whole file: true
	// fetched the whole file: true
}

func TestTheIncumbentsQuorumOptionIsHonoured(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := testnet.InMemory(t)
		var servers []peer.AddrInfo
		for i := range 4 {
			h := net.Host()
			servers = append(servers, testnet.Info(h))
			testnet.Script(h, "/test", func(_ network.Stream, request *pb.Message) (*pb.Message, bool) {
				reply := testnet.Referral(request, servers...)
				if request.GetType() == pb.Message_GET_VALUE {
					time.Sleep(time.Duration(i) * 50 * time.Millisecond)
					reply.Record = &pb.Record{Key: request.GetKey(), Value: fmt.Appendf(nil, "v%d", i+1)}
				}
				return reply, true
			})
		}
		for quorum, want := range map[int]string{1: "v1", 2: "v2", 0: "v4"} {
			n := world.Kadenza(t, net.Host(), kadt.Private("/test"), coord.WithBootstrapPeers(servers...), coord.WithValidator("v", kadtest.Versions{}),
				coord.WithConfig(func(c *kadt.Config) { c.Quorum = 3 }))
			time.Sleep(time.Minute)
			value, err := n.GetValue(t.Context(), "/v/key", dht.Quorum(quorum))
			require.NoError(t, err)
			require.Equal(t, want, string(value))
		}
	})
}

func TestTheReplacementForDHTNewWorksOnPrivateAddresses(t *testing.T) {
	net, content := testnet.TCP(t), testnet.Content("a")
	server := world.Incumbent(t, net.Host(), dht.Mode(dht.ModeServer))
	through := coord.WithBootstrapPeers(testnet.Info(server.Host()))

	public := world.Kadenza(t, net.Host(), kadt.Amino(), through)
	eventually(t, "the error names the replacement", func() bool {
		return strings.Contains(public.Provide(t.Context(), content, true).Error(), "set its Scope to kadt.ScopeAny")
	})

	swarm := kadt.Amino()
	swarm.Scope = kadt.ScopeAny
	require.NoError(t, world.Kadenza(t, net.Host(), swarm, through).Provide(t.Context(), content, true))
	providers, err := server.FindProviders(t.Context(), content)
	require.NoError(t, err)
	require.Len(t, providers, 1)
}
