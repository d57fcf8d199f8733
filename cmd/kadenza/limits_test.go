package main

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

// onOneIP is a namespace in which all nodes have one address other than loopback, since that has no limits.
func onOneIP(t *testing.T, ip string) (_ namespace, tcp, quic string) {
	ns, family := newNamespace(newShell(t)), "/ip4/"
	if strings.Contains(ip, ":") {
		family = "/ip6/"
	}
	ns.script("ip addr add " + ip + " dev lo")
	return ns, family + ip + "/tcp/0", family + ip + "/udp/0/quic-v1"
}

func TestManyNodesAndQueriesComeFromOneAddress(t *testing.T) {
	for name, c := range map[string]struct {
		ip    string
		swarm []string
	}{
		"a LAN":           {"10.0.0.1", nil},
		"a cluster":       {"2a00:1::1", []string{"--swarm", "/pods/kad/1.0.0"}},
		"a public server": {"11.0.0.1", []string{"--swarm", "/open/kad/1.0.0", "--scope", "public"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ns, listen, _ := onOneIP(t, c.ip)
			first := ns.serveOnly("first", listening(listen, c.swarm...)...)
			join := with(c.swarm, "--bootstrap", first.addr)
			const others = 11
			for i := range others {
				ns.serveOnly(strconv.Itoa(i), listening(listen, join...)...).awaitLog("msg=joined")
			}
			for range 20 {
				require.Len(t, decode[struct{ Peers []peerJSON }](ns.shell, with(join, "closest", stranger)...).Peers, 1+others)
			}
			require.Empty(t, decode[api.Status](ns.shell, "status", "--data", "first").Refused)
		})
	}
}

// fetch gets a page of a node in a namespace.
func (ns namespace) fetch(n *server, path string) string {
	host, port, _ := strings.Cut(strings.TrimPrefix(n.url, "http://"), ":")
	out, err := ns.typed(fmt.Sprintf(`exec 3<>/dev/tcp/%s/%s; printf 'GET %s HTTP/1.0\r\n\r\n' >&3; cat <&3`, host, port, path)).Output()
	require.NoError(ns.t, err)
	return string(out)
}

func TestBothSidesAreToldOfALimitForOneAddress(t *testing.T) {
	for _, c := range []struct {
		limit, flag, value string
		quic               bool
	}{
		{"connections per IP", "--connections-per-ip", "1", false},
		{"connections per IP", "--connections-per-ip", "1", true},
		{"connection rate", "--connection-rate", "0.001", false},
	} {
		t.Run(c.flag, func(t *testing.T) {
			t.Parallel()
			ns, listen, quic := onOneIP(t, "10.0.0.1")
			if c.quic {
				listen = quic
			}
			first := ns.serveOnly("first", listening(listen, c.flag, c.value)...)
			ns.serveOnly("second", listening(listen, "--bootstrap", first.addr)...).awaitLog("msg=joined")
			ns.fails(1, "probably at a limit of connections, in all or from this IP address", "closest", stranger, "--bootstrap", first.addr)

			first.awaitLog(fmt.Sprintf(`limit=%q times=`, c.limit))
			require.Contains(t, first.log(), "address=/ip4/10.0.0.1/")
			status, _ := ns.run(0, "status", "--data", "first")
			require.Regexp(t, `Refused +host `+c.limit+`: \d`, status)
			require.Regexp(t, `Warning .*has met its limit of `+c.limit, status)
			require.Contains(t, ns.fetch(first, "/"), "host "+c.limit+": ")
			require.Regexp(t, `kadenza_requests_refused_total{.*reason="host `+c.limit+`".*} [1-9]`, ns.fetch(first, "/metrics"))
		})
	}
}

func TestANodeTakesMoreConnectionsThanAStockHostAndSaysWhenItIsFull(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	// These hosts ask the DHT nothing, so the node cannot tell that they are idle.
	connect := func(n *server, hosts int) (connected int) {
		info, err := peer.AddrInfoFromString(n.addr)
		require.NoError(t, err)
		for range hosts {
			if testnet.TCP(t).Host().Connect(t.Context(), *info) == nil {
				connected++
			}
		}
		return connected
	}
	roomy := s.serveOnly("roomy", listening(anyTCP, "--connections", "512")...)
	require.Equal(t, 300, connect(roomy, 300))
	require.Equal(t, [2]int{300, 512}, [2]int{roomy.status().HostConnections, roomy.status().HostLimit})

	small := s.serveOnly("small", listening(anyTCP, "--connections", "16")...)
	require.Equal(t, 14, connect(small, 20))
	require.EqualValues(t, 6, small.status().Refused["host connections"])
	require.Contains(t, small.status().Warning, "refuses newcomers")
	small.awaitLog("limit=connections ")
}

func TestALimitOnOpenFilesIsNamed(t *testing.T) {
	t.Parallel()
	n := newShell(t).runUnder("sh", "-c", `ulimit -n 128; exec "$@"`, "-").serveOnly("n", listening(anyTCP, "--connections", "5000")...)
	info, err := peer.AddrInfoFromString(n.addr)
	require.NoError(t, err)
	for range 100 {
		_ = testnet.TCP(t).Host().Connect(t.Context(), *info) // the last are refused
	}
	require.Equal(t, map[string]uint64{"host open files": 4}, n.status().Refused)
}

func TestAQuotaThatIsMetIsLogged(t *testing.T) {
	t.Parallel()
	s, swarm := newShell(t), []string{"--swarm", "/myapp/kad/1.0.0"}
	n := s.serveOnly("n", listening(anyTCP, with(swarm, "--namespace", "myapp", "--set", "max_values_per_peer=2")...)...)
	s.fails(1, "over its quota", with(swarm, "put", "/myapp/big", strings.Repeat("x", 5000), "--bootstrap", n.addr)...)
	n.awaitLog("limit=quota ")
}

// The clients have stock hosts and stay connected, since the node is the only server.
func BenchmarkTwoThousandClientsJoin(b *testing.B) {
	const clients, atOnce = 2000, 100
	for range b.N {
		n := (&shell{t: b, dir: b.TempDir()}).serveOnly("n", listening(anyTCP)...)
		info, err := peer.AddrInfoFromString(n.addr)
		require.NoError(b, err)
		metric := func(name string) float64 {
			_, text := n.get("/metrics")
			value, err := strconv.ParseFloat(regexp.MustCompile(`(?m)^` + name + ` (.*)`).FindStringSubmatch(text)[1], 64)
			require.NoError(b, err)
			return value
		}
		b.ReportMetric(metric("process_resident_memory_bytes")/(1<<20), "MiB-before")
		ctx, cancel := context.WithTimeout(b.Context(), 2*time.Minute)
		start := time.Now()
		var joining errgroup.Group
		joining.SetLimit(atOnce)
		for range clients {
			dht, err := coord.New(netadapter.New(testnet.TCP(b).Host(), kadt.LAN()), coord.WithMode(coord.ModeClient), coord.WithBootstrapPeers(*info))
			require.NoError(b, err)
			b.Cleanup(func() { _ = dht.Close() })
			joining.Go(func() error { return dht.WaitJoined(ctx) })
		}
		require.NoError(b, joining.Wait())
		cancel()
		b.ReportMetric(time.Since(start).Seconds(), "s-to-join")
		b.ReportMetric(metric("process_resident_memory_bytes")/(1<<20), "MiB")
		b.ReportMetric(metric("process_cpu_seconds_total"), "CPU-s")
		b.ReportMetric(float64(n.status().HostConnections), "connections")
		require.Empty(b, n.status().Refused)
	}
}
