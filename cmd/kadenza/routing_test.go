package main

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/test"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// scriptedServer starts a server of the LAN swarm on loopback, and returns its address.
func scriptedServer(t *testing.T, answer func(network.Stream, *pb.Message) (*pb.Message, bool)) string {
	h := testnet.TCP(t).Host()
	testnet.Script(h, kadt.LAN().Protocol, answer)
	return api.Addrs(h)[0]
}

func refusesWrites(_ network.Stream, request *pb.Message) (*pb.Message, bool) {
	return testnet.Referral(request), request.GetType() != pb.Message_ADD_PROVIDER
}

type answer struct {
	StatusCode int
	Header     http.Header
}

func (n *server) request(method, path string) (answer, string) {
	request, err := http.NewRequestWithContext(n.t.Context(), method, n.url+path, nil)
	require.NoError(n.t, err)
	request.Header.Set("Origin", "https://page.example")
	response, err := http.DefaultClient.Do(request)
	require.NoError(n.t, err)
	body, err := io.ReadAll(response.Body)
	require.NoError(n.t, err)
	require.NoError(n.t, response.Body.Close())
	return answer{response.StatusCode, response.Header}, string(body)
}

func TestOnlyTheRoutingAPIIsOpenToPagesAndItsErrorsFollowTheSpecification(t *testing.T) {
	t.Parallel()
	n := newShell(t).serve("n")
	providers := "/routing/v1/providers/" + content.String()
	for route, want := range map[string]int{
		"OPTIONS " + providers:               http.StatusNoContent,
		"GET /routing/v1/nothing":            http.StatusBadRequest,
		"GET /routing/v1":                    http.StatusBadRequest,
		"GET " + providers + "/more":         http.StatusBadRequest,
		"GET /routing/v1/providers/nonsense": http.StatusBadRequest,
		"DELETE " + providers:                http.StatusNotImplemented,
		"POST /routing/v1/ipns/" + stranger:  http.StatusNotImplemented,
		"PUT /routing/v1/peers/" + stranger:  http.StatusNotImplemented,
		"PUT /routing/v1/providers":          http.StatusNotImplemented,
		"GET " + providers:                   http.StatusServiceUnavailable,
		"GET /":                              http.StatusOK,
		"GET /status":                        http.StatusOK,
		"GET /metrics":                       http.StatusOK,
		"GET /nothing":                       http.StatusNotFound,
		"OPTIONS /status":                    http.StatusMethodNotAllowed,
	} {
		method, path, _ := strings.Cut(route, " ")
		response, _ := n.request(method, path)
		require.Equal(t, want, response.StatusCode, route)
		require.Equal(t, strings.HasPrefix(path, "/routing/v1"), response.Header.Get("Access-Control-Allow-Origin") == "*", route)
	}
}

func TestAProviderSearchGivesAHundredAndOnlyATrueMissIsCached(t *testing.T) {
	t.Parallel()
	var advertisers []*pb.Message_Peer
	for range 130 {
		info := peer.AddrInfo{ID: test.RandPeerIDFatal(t), Addrs: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/1")}}
		advertisers = append(advertisers, testnet.Entry(info))
	}
	missing, failing := testnet.Content("missing"), testnet.Content("failing")
	n := newShell(t).serve("n", "--bootstrap", scriptedServer(t, func(_ network.Stream, request *pb.Message) (*pb.Message, bool) {
		reply := testnet.Referral(request)
		if string(request.GetKey()) == string(content.Hash()) {
			reply.ProviderPeers = advertisers
		}
		return reply, string(request.GetKey()) != string(failing.Hash())
	}))
	n.await("it joins", joined)

	_, body := n.request(http.MethodGet, "/routing/v1/providers/"+content.String())
	var found struct{ Providers []peerJSON }
	require.NoError(t, json.Unmarshal([]byte(body), &found))
	require.Len(t, found.Providers, 100)

	response, _ := n.request(http.MethodGet, "/routing/v1/providers/"+missing.String())
	require.Equal(t, http.StatusOK, response.StatusCode)
	require.Contains(t, response.Header.Get("Cache-Control"), "max-age")

	response, _ = n.request(http.MethodGet, "/routing/v1/providers/"+failing.String())
	require.GreaterOrEqual(t, response.StatusCode, http.StatusInternalServerError)
	require.NotContains(t, response.Header.Get("Cache-Control"), "max-age")
}

func TestIdleConnectionsDoNotShutOutHealth(t *testing.T) {
	t.Parallel()
	n := newShell(t).serve("n")
	var idle []net.Conn
	for range 600 {
		conn, err := net.Dial("tcp", strings.TrimPrefix(n.url, "http://"))
		require.NoError(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		idle = append(idle, conn)
	}
	_, body := n.get("/health")
	require.Contains(t, body, "not joined")

	// It did not wait for them to time out, since one that came in time is still open.
	_, err := io.WriteString(idle[500], "GET /health HTTP/1.0\r\n\r\n")
	require.NoError(t, err)
	answer, err := io.ReadAll(idle[500])
	require.NoError(t, err)
	require.Contains(t, string(answer), "not joined")
	_, err = idle[0].Read(make([]byte, 1))
	require.ErrorIs(t, err, io.EOF)
}
