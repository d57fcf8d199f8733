package compare

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-msgio"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
	"github.com/kadenza-dht/kadenza/sim"
)

const (
	lanProtocol = "/ipfs/lan/kad/1.0.0"
	clients     = 8
	newStreams  = "FIND_NODE, a new stream for each"
	// timeLimit ends a measurement early. Costs are per request, so that is fair.
	timeLimit = 15 * time.Second
)

// load drives one contender's process from the clients' hosts.
type load struct {
	*child
	server  peer.AddrInfo
	clients []host.Host
	// streamEach opens a stream for each request, as js-libp2p and rust-libp2p do.
	streamEach bool
	// replySize is that of the last reply, in bytes.
	replySize atomic.Int64
}

// cost is per request.
type cost struct{ micros, allocs float64 }

func TestServing(t *testing.T) {
	net := testnet.TCP(t)
	offered := offer(net)
	var hosts []host.Host
	for range clients {
		hosts = append(hosts, net.Host())
	}
	held := sized([]int{200}, []int{100_000, 1_000_000})
	costs := map[string]map[string]cost{}
	var names []string
	var replySize int64
	for _, role := range []string{incumbent, kadenza, floor} {
		t.Run(role, func(t *testing.T) {
			l := &load{child: startChild(t, role, t.TempDir()), clients: hosts}
			costs[role] = map[string]cost{}
			note := func(name string, c cost) {
				costs[role][name] = c
				if role == incumbent {
					names = append(names, name)
				}
			}
			if role == floor {
				l.server = l.do(order{Reply: append(binary.AppendUvarint(nil, uint64(replySize)), make([]byte, replySize)...)}).Self
			} else {
				l.server = l.do(order{Connect: offered}).Self
				l.settle()
			}
			findNode := func(_ host.Host, i int) *pb.Message {
				return &pb.Message{Type: pb.Message_FIND_NODE, Key: []byte(sim.Key(i))}
			}
			l.measure(0, sized(80, 2000), findNode) // warms up
			note("FIND_NODE", l.measure(0, sized(400, 20_000), findNode))
			l.streamEach = true
			note(newStreams, l.measure(0, sized(400, 20_000), findNode))
			l.streamEach = false
			replySize = l.replySize.Load()
			if role == floor {
				return
			}

			stored := 0
			for _, records := range held {
				measured := records / 2
				l.send(stored, records-measured, announce, 0)
				note(fmt.Sprint("ADD_PROVIDER, ", records, " held"), l.measure(records-measured, records, announce))
				stored = records

				note(fmt.Sprint("GET_PROVIDERS, ", records, " held"), l.measure(0, sized(80, 20_000), func(host.Host, int) *pb.Message {
					return &pb.Message{Type: pb.Message_GET_PROVIDERS, Key: []byte(sim.Key(rand.IntN(records)))}
				}))
				require.Greater(t, l.replySize.Load(), replySize+34, "the reply has the key, and a provider")
				note(fmt.Sprint("ADD_PROVIDER again, ", records, " held"), l.measure(0, min(measured, 200_000), announce))
			}
		})
	}

	rows := []string{"\tincumbent µs\tallocations\tKadenza µs\tallocations\ttimes the requests per CPU second"}
	for _, name := range names {
		theirs, ours := costs[incumbent][name], costs[kadenza][name]
		rows = append(rows, fmt.Sprintf("%s\t%.1f\t%.1f\t%.1f\t%.1f\t%.1f", name, theirs.micros, theirs.allocs, ours.micros, ours.allocs, theirs.micros/ours.micros))
	}
	for _, name := range []string{"FIND_NODE", newStreams} {
		least := costs[floor][name]
		rows = append(rows, fmt.Sprintf("%s: a fixed reply\t\t\t%.1f\t%.1f\t%.1f", name, least.micros, least.allocs, costs[incumbent][name].micros/least.micros))
	}
	table("Serving, on loopback TCP", rows...)
}

// offer starts servers with eight addresses each, all on loopback.
func offer(net *testnet.Net) (offered []peer.AddrInfo) {
	for range sized(25, 100) {
		h := net.Host(libp2p.AddrsFactory(func(addrs []ma.Multiaddr) []ma.Multiaddr {
			for i := 2; len(addrs) > 0 && len(addrs) < 8; i++ {
				addrs = append(addrs, ma.StringCast(fmt.Sprintf("/ip4/127.0.0.%d/udp/4001/quic-v1", i)))
			}
			return addrs
		}))
		testnet.Script(h, lanProtocol, func(_ network.Stream, request *pb.Message) (*pb.Message, bool) {
			return testnet.Referral(request, testnet.Info(h)), true
		})
		offered = append(offered, testnet.Info(h))
	}
	return offered
}

func announce(from host.Host, i int) *pb.Message {
	return &pb.Message{Type: pb.Message_ADD_PROVIDER, Key: []byte(sim.Key(i)), ProviderPeers: []*pb.Message_Peer{testnet.Entry(testnet.Info(from))}}
}

// settle waits until the child has admitted its peers and is idle.
func (c *child) settle() {
	last := c.do(order{})
	require.Eventually(c.t, func() bool {
		before := last
		last = c.do(order{})
		return last.Table >= world.K && last.CPU-before.CPU < 20*time.Millisecond
	}, time.Minute, sized(100*time.Millisecond, 2*time.Second))
}

func (c *child) quiet() {
	for last := c.do(order{}); *full; {
		time.Sleep(500 * time.Millisecond)
		before := last
		last = c.do(order{})
		if last.CPU-before.CPU < 20*time.Millisecond {
			return
		}
	}
}

func (l *load) measure(from, to int, request func(host.Host, int) *pb.Message) cost {
	// The store compacts in the background. That is charged to the writes that have caused it.
	l.quiet()
	before := l.do(order{Collect: true})
	sent := float64(l.send(from, to, request, timeLimit))
	l.quiet()
	after := l.do(order{})
	return cost{float64((after.CPU - before.CPU).Microseconds()) / sent, float64(after.Allocs-before.Allocs) / sent}
}

// send shares the requests out among the clients. Only requests that have a reply stop at the limit.
func (l *load) send(from, to int, request func(host.Host, int) *pb.Message, limit time.Duration) int64 {
	var sent atomic.Int64
	var running sync.WaitGroup
	end := time.Now().Add(limit)
	for c, h := range l.clients {
		require.NoError(l.t, h.Connect(l.t.Context(), l.server))
		running.Go(func() {
			for i, inTime := from+c, true; i < to && inTime; {
				l.converse(h, func() *pb.Message {
					if i >= to || !inTime {
						return nil
					}
					m := request(h, i)
					i += clients
					sent.Add(1)
					inTime = m.GetType() == pb.Message_ADD_PROVIDER || time.Now().Before(end)
					return m
				})
				inTime = inTime && !l.t.Failed()
			}
		})
	}
	running.Wait()
	return sent.Load()
}

// converse sends requests on one stream until next has none, or only the first with streamEach.
func (l *load) converse(h host.Host, next func() *pb.Message) {
	s, err := h.NewStream(l.t.Context(), l.server.ID, lanProtocol)
	if !assert.NoError(l.t, err) {
		return
	}
	defer func() { _ = s.Close() }() // frees its place in the host's limits
	in := msgio.NewVarintReader(bufio.NewReader(s))
	var frame bytes.Buffer
	for m := next(); m != nil; m = next() {
		frame.Reset()
		_, _ = protodelim.MarshalTo(&frame, m)
		_, err := s.Write(frame.Bytes())
		if err == nil && m.GetType() != pb.Message_ADD_PROVIDER {
			var reply []byte
			reply, err = in.ReadMsg()
			l.replySize.Store(int64(len(reply)))
			in.ReleaseMsg(reply)
		}
		if !assert.NoError(l.t, err) || l.streamEach {
			break
		}
	}
	// The server closes its side once it has taken everything.
	assert.NoError(l.t, s.CloseWrite())
	_, err = io.ReadAll(s)
	assert.NoError(l.t, err)
}

func TestConcurrentLookups(t *testing.T) {
	net, count := testnet.TCP(t), sized(20, 1000)
	var swarm []*dht.IpfsDHT
	var infos []peer.AddrInfo
	for range sized(25, 100) {
		h := net.Host()
		swarm = append(swarm, world.Incumbent(t, h, dht.Mode(dht.ModeServer), dht.ProtocolExtension("/lan"), dht.DisableAutoRefresh()))
		infos = append(infos, testnet.Info(h))
	}
	for _, server := range swarm {
		world.Fill(server, infos, rand.New(rand.NewPCG(*seed, 0)), func(int, int) bool { return true })
	}
	rows := []string{"\tCPU s\tpeak MiB\tallocations\twall s"}
	for _, role := range []string{incumbent, kadenza} {
		t.Run(role, func(t *testing.T) {
			c := startChild(t, role, "")
			c.do(order{Connect: infos})
			c.settle()
			before, start := c.do(order{Collect: true}), time.Now()
			after := c.do(order{Lookups: count})
			require.GreaterOrEqual(t, after.Found, int64(count*(world.K-1)))
			rows = append(rows, fmt.Sprintf("%s\t%.2f\t%.0f\t%d\t%.1f", role, (after.CPU-before.CPU).Seconds(), float64(after.Peak)/(1<<20),
				after.Allocs-before.Allocs, time.Since(start).Seconds()))
		})
	}
	table(fmt.Sprintf("%d concurrent lookups among %d servers, on loopback TCP", count, len(swarm)), rows...)
}
