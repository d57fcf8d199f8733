package main

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
)

// nameServer is the only one that the commands of its shell know. It has IPv4 addresses and texts.
type nameServer struct {
	*shell
	mu      sync.Mutex
	records map[string][]string
}

func newNameServer(s *shell) *nameServer {
	needs(s.t, "unshare")
	ip := fmt.Sprintf("127.53.%d.%d", rand.N(256), 1+rand.N(254))
	conn, err := net.ListenPacket("udp", ip+":53")
	if err != nil || exec.Command("unshare", "--mount", "true").Run() != nil {
		s.t.Skip("a name server of one's own needs root")
	}
	s.t.Cleanup(func() { _ = conn.Close() })
	s.write("resolv.conf", "nameserver "+ip+"\n")
	n := &nameServer{
		shell:   s.runUnder("unshare", "--mount", "sh", "-ec", `mount --bind resolv.conf /etc/resolv.conf; exec "$@"`, "-"),
		records: map[string][]string{},
	}
	go func() {
		for packet := make([]byte, 1500); ; {
			size, from, err := conn.ReadFrom(packet)
			if err != nil {
				return
			}
			_, _ = conn.WriteTo(n.answer(packet[:size]), from)
		}
	}()
	return n
}

func (n *nameServer) set(name string, records ...string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.records[name+"."] = records
}

func (n *nameServer) answer(packet []byte) []byte {
	var m dnsmessage.Message
	if m.Unpack(packet) != nil || len(m.Questions) != 1 {
		return nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	q := m.Questions[0]
	m.Response, m.Authoritative, m.Additionals = true, true, nil
	for _, record := range n.records[q.Name.String()] {
		header := dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}
		if ip, err := netip.ParseAddr(record); err == nil && q.Type == dnsmessage.TypeA {
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.AResource{A: ip.As4()}})
		} else if err != nil && q.Type == dnsmessage.TypeTXT {
			m.Answers = append(m.Answers, dnsmessage.Resource{Header: header, Body: &dnsmessage.TXTResource{TXT: []string{record}}})
		}
	}
	reply, _ := m.Pack()
	return reply
}

func withoutID(addr string) string {
	transport, _, _ := strings.Cut(addr, "/p2p/")
	return transport
}

func TestPodsJoinThroughAHeadlessServiceThatListsThemLater(t *testing.T) {
	t.Parallel()
	dns := newNameServer(newShell(t))
	subnet := fmt.Sprintf("127.54.%d.", rand.N(256))
	pod := func(i int) *server {
		return dns.serveOnly(strconv.Itoa(i), listening(fmt.Sprintf("/ip4/%s%d/tcp/4901", subnet, i), "--bootstrap", "dht.cluster.test:4901")...)
	}
	first := pod(1)
	first.await("it names the cause", func(s api.Status) bool { return strings.Contains(s.Reason, "dht.cluster.test") })
	dns.set("dht.cluster.test", subnet+"1")
	first.await("it finds itself", func(s api.Status) bool { return strings.Contains(s.Reason, "this node alone") })
	code, _ := first.get("/healthz")
	require.Equal(t, http.StatusServiceUnavailable, code)
	code, _ = first.get("/livez")
	require.Equal(t, http.StatusOK, code)

	dns.set("dht.cluster.test", subnet+"1", subnet+"2", subnet+"3", subnet+"9") // nothing listens at the last
	for _, n := range []*server{pod(2), pod(3), first} {
		n.await("all have met", func(s api.Status) bool { return s.Joined && s.Peers == 2 })
	}

	dns.set("_dnsaddr.swarm.test", "dnsaddr=/dnsaddr/eu.swarm.test")
	dns.set("_dnsaddr.eu.swarm.test", "dnsaddr="+first.addr)
	dns.set("_dnsaddr.loop.test", "dnsaddr=/dnsaddr/loop.test")
	for _, entry := range []string{"/dnsaddr/swarm.test", "/dns4/dht.cluster.test/tcp/4901", subnet + "2:4901"} {
		require.Len(t, decode[struct{ Peers []peerJSON }](dns.shell, "closest", stranger, "--bootstrap", entry).Peers, 3)
	}
	dns.fails(0, "Servers: 3", "crawl", "--bootstrap", "/dnsaddr/swarm.test")
	dns.fails(1, "behind more than 4 names", "closest", stranger, "--bootstrap", "/dnsaddr/loop.test")
	dns.fails(1, "_dnsaddr.none.test", "closest", stranger, "--bootstrap", "/dnsaddr/none.test")
}

func TestEachTransportServesWithOrWithoutThePeersID(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	const udp = "/ip4/127.0.0.1/udp/0"
	for i, listen := range []string{anyTCP, anyTCP + "/ws", udp + "/quic-v1", udp + "/quic-v1/webtransport", udp + "/webrtc-direct"} {
		n := s.serveOnly(strconv.Itoa(i), listening(listen)...)
		require.Contains(t, n.addr, listen[strings.LastIndex(listen, "/0")+2:])
		for _, entry := range []string{n.addr, withoutID(n.addr)} {
			found := decode[struct{ Peers []peerJSON }](s, "closest", stranger, "--bootstrap", entry).Peers
			require.Equal(t, []peerJSON{{ID: n.id, Addrs: []string{withoutID(n.addr)}}}, found)
		}
	}
}

func TestBrowsersTransportsShareThePortOfQUIC(t *testing.T) {
	t.Parallel()
	ns := newNamespace(newShell(t))
	const udp = "/ip4/127.0.0.1/udp/4001"
	ns.serveOnly("n", listening(udp+"/webrtc-direct", "--listen", udp+"/quic-v1/webtransport", "--listen", udp+"/quic-v1")...)
	addrs := decode[api.Status](ns.shell, "status", "--data", "n").Addrs
	require.Len(t, addrs, 3)
	for _, addr := range addrs {
		ns.run(0, "closest", stranger, "--bootstrap", addr)
	}
}

func TestTheHTTPPortRunsAsManyLookupsAsItIsTold(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0") // which keeps lookups waiting for the node to join
	require.NoError(t, err)
	defer func() { _ = silent.Close() }()
	_, port, _ := net.SplitHostPort(silent.Addr().String())
	n := newShell(t).serve("n", "--http-lookups", "100", "--bootstrap", "/ip4/127.0.0.1/tcp/"+port+"/p2p/"+stranger)
	for range 100 {
		conn, err := net.Dial("tcp", strings.TrimPrefix(n.url, "http://"))
		require.NoError(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = fmt.Fprintf(conn, "GET /routing/v1/dht/closest/peers/%s HTTP/1.1\r\nHost: n\r\n\r\n", content)
		require.NoError(t, err)
	}
	n.await("all are under way", func(s api.Status) bool { return s.Operations == 100 })
	code, body := n.get("/routing/v1/providers/" + content.String())
	require.Equal(t, http.StatusTooManyRequests, code)
	require.Contains(t, body, "100 lookups")
}

func TestACrashDoesNotExitAsBadUsageDoes(t *testing.T) {
	t.Parallel()
	// To Go's runtime this signal is a fatal error like any other.
	n := newShell(t).runUnder("sh", "-c", `ulimit -c 0; exec "$@"`, "-").serve("n")
	require.Error(t, n.stop(syscall.SIGILL))
	require.Contains(t, n.log(), "goroutine ")
	require.Equal(t, syscall.SIGABRT, n.cmd.ProcessState.Sys().(syscall.WaitStatus).Signal())
}

func TestTheContainerRunsWithoutPrivilegesOrOtherFiles(t *testing.T) {
	t.Parallel()
	needs(t, "buildah")
	ns := newNamespace(newShell(t))
	build := exec.Command("go", "build", "-o", filepath.Join(ns.dir, "kadenza"), ".")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	out, err := build.CombinedOutput()
	require.NoError(t, err, "%s", out)
	file, err := filepath.Abs("Containerfile")
	require.NoError(t, err)
	// Isolation by chroot needs the least of the machine. The network is the namespace's.
	storage := t.TempDir()
	buildah := fmt.Sprintf("BUILDAH_ISOLATION=chroot exec buildah --storage-driver vfs --root %[1]s/root --runroot %[1]s/run ", storage)
	run := func(line string) string {
		out, err := ns.typed(line).CombinedOutput()
		require.NoError(t, err, "%s\n%s", line, out)
		return string(out)
	}
	run(buildah + "build -t kadenza -f " + file + " .")
	run(buildah + "from --pull-never --name node kadenza")
	require.Contains(t, run(buildah+"inspect --format '{{.OCIv1.Config.Entrypoint}} {{.OCIv1.Config.Cmd}}' node"), "[/kadenza] [serve]")

	serve := ns.typed(buildah + "run node /kadenza serve > container.txt 2> container.log")
	require.NoError(t, serve.Start())
	t.Cleanup(func() { _, _ = serve.Process.Signal(syscall.SIGTERM), serve.Wait() })
	require.EventuallyWithT(t, func(t *assert.CollectT) {
		log, _ := os.ReadFile(filepath.Join(ns.dir, "container.log"))
		require.Contains(t, string(log), "msg=running")
	}, time.Minute, 100*time.Millisecond)
	ns.serveOnly("outside", listening(anyTCP, "--bootstrap", "127.0.0.1:4001")...).awaitLog("msg=joined")
	require.Contains(t, ns.fetch(&server{url: "http://127.0.0.1:4080"}, "/livez"), "alive")
	info, err := os.Stat(strings.TrimSpace(run("find " + storage + " -name identity.key")))
	require.NoError(t, err)
	require.EqualValues(t, 65532, info.Sys().(*syscall.Stat_t).Uid)
}
