package api

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// among returns the API of a client of two servers, which let a script complete their replies.
func among(t *testing.T, complete func(server int, request, reply *pb.Message)) http.Handler {
	net, swarm := testnet.InMemory(t), kadt.Private("/test")
	var servers []peer.AddrInfo
	for i := range 2 {
		h := net.Host()
		servers = append(servers, testnet.Info(h))
		testnet.Script(h, swarm.Protocol, func(_ network.Stream, request *pb.Message) (*pb.Message, bool) {
			reply := testnet.Referral(request)
			complete(i, request, reply)
			return reply, true
		})
	}
	h := net.Host()
	dht, err := coord.New(netadapter.New(h, swarm), coord.WithMode(coord.ModeClient), coord.WithBootstrapPeers(servers...))
	require.NoError(t, err)
	t.Cleanup(func() { _ = dht.Close() })
	time.Sleep(5 * time.Second)
	return Node{Host: h, DHT: dht}.Handler(prometheus.NewRegistry(), nil, DefaultLookups)
}

func get(ctx context.Context, t *testing.T, handler http.Handler, path, accept string) []byte {
	w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, path, nil)
	r.Header.Set("Accept", accept)
	handler.ServeHTTP(w, r)
	body, err := io.ReadAll(w.Body)
	require.NoError(t, err)
	require.Equal(t, http.StatusOK, w.Code, "%s", body)
	return body
}

func TestAStreamedAnswerHasAllProvidersAndAPlainOneAHundred(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		handler := among(t, func(server int, request, reply *pb.Message) {
			for i := 0; i < 150 && request.GetType() == pb.Message_GET_PROVIDERS; i++ {
				reply.ProviderPeers = append(reply.ProviderPeers, testnet.Entry(kadtest.Peer(100*server+i).Info()))
			}
		})
		for accept, want := range map[string]int{"application/x-ndjson": 250, "application/x-ndjson, application/json": 250, "application/json": 100} {
			body := get(t.Context(), t, handler, "/routing/v1/providers/"+testnet.Content("popular").String(), accept)
			require.Equal(t, want, strings.Count(string(body), `"ID"`), accept)
		}
	})
}

func TestANameWhoseSearchRunsOutOfTimeGetsTheRecordSoFar(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		name := testnet.NewName(t)
		record := name.Record(1, time.Hour)
		handler := among(t, func(server int, request, reply *pb.Message) {
			switch {
			case request.GetType() != pb.Message_GET_VALUE:
			case server == 0:
				reply.Record = &pb.Record{Key: request.GetKey(), Value: record}
			default:
				time.Sleep(5 * time.Second)
			}
		})
		parsed, err := ipns.NameFromRoutingKey([]byte(name.Key))
		require.NoError(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
		defer cancel()
		require.Equal(t, record, get(ctx, t, handler, "/routing/v1/ipns/"+parsed.String(), "application/vnd.ipfs.ipns-record"))
		require.Error(t, ctx.Err(), "the search was meant to run out of time")
	})
}
