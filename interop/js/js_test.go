// Package js tests Kadenza against js-libp2p's @libp2p/kad-dht. It needs Node 22
// or later, and `npm ci` in this folder first.
package js

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

const protocolID = "/test/kad/1.0.0"

type jsPeer struct {
	t    *testing.T
	in   *json.Encoder
	out  *json.Decoder
	info peer.AddrInfo
}

func startJS(t *testing.T, mode string, through ...peer.AddrInfo) *jsPeer {
	if _, err := os.Stat("node_modules"); errors.Is(err, os.ErrNotExist) {
		t.Skip("run `npm ci` in interop/js first")
	}
	cmd := exec.Command("node", "peer.js", protocolID, mode)
	cmd.Stderr = os.Stderr
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { require.NoError(t, errors.Join(in.Close(), cmd.Wait())) })

	p := &jsPeer{t: t, in: json.NewEncoder(in), out: json.NewDecoder(out)}
	info, err := peer.AddrInfoFromString(p.do("address", "", ""))
	require.NoError(t, err)
	p.info = *info
	for _, other := range through {
		p.do("connect", other.Addrs[0].String()+"/p2p/"+other.ID.String(), "")
		p.eventually("it admits the server", func() bool { return p.do("known", "", "") != "0" })
	}
	return p
}

func (p *jsPeer) do(what, key, value string) string {
	var answer struct{ Result, Error string }
	require.NoError(p.t, p.in.Encode(map[string]string{"do": what, "key": key, "value": value}))
	require.NoError(p.t, p.out.Decode(&answer))
	require.Empty(p.t, answer.Error, what)
	return answer.Result
}

func (p *jsPeer) eventually(what string, holds func() bool) {
	require.Eventually(p.t, holds, 20*time.Second, 20*time.Millisecond, what)
}

func startOurs(t *testing.T, mode coord.Mode, through ...peer.AddrInfo) (*coord.Coordinator, peer.AddrInfo) {
	h := testnet.TCP(t).Host()
	return world.Kadenza(t, h, kadt.Private(protocolID), coord.WithMode(mode), coord.WithBootstrapPeers(through...),
		coord.WithValidator("v", kadtest.Versions{})), testnet.Info(h)
}

func TestEachFindsTheOthersPeersProvidersAndValues(t *testing.T) {
	for name, servers := range map[string]func(*testing.T) peer.AddrInfo{
		"through our servers": func(t *testing.T) peer.AddrInfo {
			_, first := startOurs(t, coord.ModeServer)
			second, _ := startOurs(t, coord.ModeServer, first)
			require.NoError(t, second.WaitJoined(t.Context()))
			return first
		},
		"through its servers": func(t *testing.T) peer.AddrInfo {
			first := startJS(t, "server")
			startJS(t, "server", first.info)
			return first.info
		},
	} {
		t.Run(name, func(t *testing.T) {
			entry, ctx := servers(t), t.Context()
			js := startJS(t, "client", entry)
			ours, info := startOurs(t, coord.ModeClient, entry)

			written, err := ours.PutValueAll(ctx, "/v/ours", []byte("v1"))
			require.NoError(t, err)
			require.NotEmpty(t, written.Peers)
			require.NoError(t, ours.Provide(ctx, testnet.Content("ours"), true))
			js.do("put", "/v/theirs", "v2")
			js.do("provide", testnet.Content("theirs").String(), "")

			require.Equal(t, "v1", js.do("get", "/v/ours", ""))
			require.Equal(t, info.ID.String(), js.do("findProvider", testnet.Content("ours").String(), ""))
			value, err := ours.GetValue(ctx, "/v/theirs")
			require.NoError(t, err)
			require.Equal(t, "v2", string(value))
			js.eventually("its provider record arrives", func() bool { // it does not wait for that
				return (<-ours.FindProvidersAsync(ctx, testnet.Content("theirs"), 1)).ID == js.info.ID
			})

			// Each seeks a peer that it has heard nothing of.
			other, otherInfo := startOurs(t, coord.ModeClient, entry)
			require.NoError(t, other.WaitJoined(ctx))
			require.Contains(t, js.do("findPeer", otherInfo.ID.String(), ""), otherInfo.Addrs[0].String())
			sought := startJS(t, "client", entry)
			js.eventually("we find its peer", func() bool {
				found, err := ours.FindPeer(ctx, sought.info.ID)
				return err == nil && len(found.Addrs) > 0
			})
		})
	}
}

func TestItsServerHasEveryRecordThatWasConfirmed(t *testing.T) {
	server, ctx := startJS(t, "server"), t.Context()
	ours, _ := startOurs(t, coord.ModeClient, server.info)
	var keys []multihash.Multihash
	for i := range 150 {
		keys = append(keys, testnet.Content(fmt.Sprint(i)).Hash())
	}
	require.NoError(t, ours.StartProviding(ctx, keys[:100]...))
	server.eventually("the batch is confirmed", func() bool { return ours.Status().Pending == 0 })
	for _, key := range keys[100:] {
		require.NoError(t, ours.Provide(ctx, cid.NewCidV1(cid.Raw, key), true))
	}

	asker := testnet.TCP(t).Host()
	require.NoError(t, asker.Connect(ctx, server.info))
	for i, key := range keys {
		s, err := asker.NewStream(ctx, server.info.ID, protocolID)
		require.NoError(t, err)
		_, err = protodelim.MarshalTo(s, &pb.Message{Type: pb.Message_GET_PROVIDERS, Key: key})
		require.NoError(t, err)
		reply := &pb.Message{}
		require.NoError(t, protodelim.UnmarshalFrom(bufio.NewReader(s), reply))
		require.Len(t, reply.GetProviderPeers(), 1, "key %d", i)
		require.NoError(t, s.Reset())
	}
}

func TestARecordWithoutAnAddressThatItsServerDropsIsNotConfirmed(t *testing.T) {
	deaf, err := libp2p.New(libp2p.NoListenAddrs)
	require.NoError(t, err)
	defer func() { _ = deaf.Close() }()
	ours := world.Kadenza(t, deaf, kadt.Private(protocolID), coord.WithMode(coord.ModeClient), coord.WithBootstrapPeers(startJS(t, "server").info))
	err = ours.Provide(t.Context(), testnet.Content("a"), true)
	require.ErrorIs(t, err, coord.ErrNotStored)
	require.ErrorContains(t, err, "no address")
}

func TestItsServerTakesWhatIsHandedOnAndFollowed(t *testing.T) {
	ours, info := startOurs(t, coord.ModeServer)
	ctx, content := t.Context(), testnet.Content("kept")
	publisher, _ := startOurs(t, coord.ModeClient, info)
	require.NoError(t, publisher.PutValue(ctx, "/v/key", []byte("v1")))
	require.NoError(t, publisher.StartProviding(ctx, content.Hash()))

	server := startJS(t, "server", info)
	server.eventually("we admit it", func() bool { return len(ours.Peers()) == 1 })
	require.NoError(t, publisher.Bootstrap(ctx)) // in place of ten minutes
	server.eventually("the publisher follows", func() bool {
		p, err := publisher.Publication(string(content.Hash()))
		return err == nil && p.Holders == 2
	})
	require.NoError(t, ours.HandOver(ctx))
	require.NoError(t, errors.Join(ours.Close(), publisher.Close()))

	reader, _ := startOurs(t, coord.ModeClient, server.info)
	value, err := reader.GetValue(ctx, "/v/key")
	require.NoError(t, err)
	require.Equal(t, "v1", string(value))
	providers, err := reader.FindProviders(ctx, content, 1)
	require.NoError(t, err)
	require.Len(t, providers, 1)
}

func TestItsServerTakesOurExtensionsForPlainRequests(t *testing.T) {
	server, ctx := startJS(t, "server"), t.Context()
	ours, info := startOurs(t, coord.ModeClient, server.info)
	reader := startJS(t, "client", server.info)
	require.NoError(t, ours.PutValue(ctx, "/v/key", []byte("v1"), coord.Lifetime(time.Hour)))
	_, err := ours.Discovery().Advertise(ctx, "api", discovery.TTL(time.Hour))
	require.NoError(t, err)
	require.Equal(t, "v1", reader.do("get", "/v/key", ""))
	require.Equal(t, info.ID.String(), reader.do("findProvider", coord.ServiceCID("api").String(), ""))

	values, err := ours.WatchValue(ctx, "/v/key")
	require.NoError(t, err)
	require.Equal(t, "v1", string(<-values))
	changes, err := ours.WatchProviders(ctx, testnet.Content("theirs"))
	require.NoError(t, err)
	reader.do("put", "/v/key", "v2")
	reader.do("provide", testnet.Content("theirs").String(), "")
	require.Equal(t, "v2", string(<-values))
	require.Equal(t, reader.info.ID, (<-changes).Provider.ID)

	// A message that it took for a renewal would also make a record where there is none.
	var keys []multihash.Multihash
	for i := range 100 {
		keys = append(keys, testnet.Content(fmt.Sprint(i)).Hash())
	}
	require.ErrorIs(t, ours.Withdraw(ctx, keys...), coord.ErrCannotWithdraw)
	for _, key := range keys {
		_, err := ours.FindProviders(ctx, cid.NewCidV1(cid.Raw, key), 0)
		require.ErrorIs(t, err, routing.ErrNotFound)
	}
	require.NoError(t, ours.Provide(ctx, testnet.Content("afterwards"), true))
}
