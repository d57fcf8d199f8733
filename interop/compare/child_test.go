package compare

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"runtime/metrics"
	"runtime/pprof"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	pebbleds "github.com/ipfs/go-ds-pebble"
	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-msgio"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

// A contender whose CPU and memory are measured runs in a process of its own: this
// test binary, started again with its name in roleVariable.
const (
	roleVariable = "KADENZA_COMPARE_ROLE"
	// storeVariable names the folder of its datastore, which is in memory without one.
	storeVariable = "KADENZA_COMPARE_STORE"
	// profileVariable names a file for Kadenza's CPU profile.
	profileVariable = "KADENZA_COMPARE_PROFILE"
	// floor is a handler that writes a fixed reply.
	floor = "libp2p alone"
	// scenery is a whole swarm of the incumbent's servers.
	scenery = "the incumbent's servers"
)

// order is what the parent asks of a child. It is answered with a usage.
type order struct {
	// Connect are peers to admit, and Reply is the floor's.
	Connect []peer.AddrInfo
	Reply   []byte
	// Lookups are run all at once.
	Lookups int
	// Collect runs the garbage collector first.
	Collect bool
}

type usage struct {
	Self   peer.AddrInfo
	Table  int
	CPU    time.Duration
	Allocs uint64
	// Peak is the most heap and stack during the lookups.
	Peak uint64
	// Found counts the peers that the lookups returned.
	Found int64
	// Requests counts those that the scenery has served.
	Requests int64
}

type child struct {
	t   *testing.T
	in  *json.Encoder
	out *json.Decoder
}

func startChild(t *testing.T, role, store string) *child {
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), roleVariable+"="+role, storeVariable+"="+store), os.Stderr
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { require.NoError(t, errors.Join(in.Close(), cmd.Wait())) })
	return &child{t, json.NewEncoder(in), json.NewDecoder(out)}
}

func (c *child) do(o order) (u usage) {
	require.NoError(c.t, c.in.Encode(o))
	require.NoError(c.t, c.out.Decode(&u))
	return u
}

func runChild(role string) int {
	if err := obey(role); err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return 0
}

func obey(role string) error {
	if name := os.Getenv(profileVariable); name != "" && role == kadenza {
		file, err := os.Create(name)
		if err != nil {
			return err
		}
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	h, err := childHost()
	if err != nil {
		return err
	}
	var served atomic.Int64
	node, known, err := startContender(role, h, &served)
	if err != nil {
		return err
	}
	for in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout); ; {
		var o order
		if err := in.Decode(&o); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		for _, info := range o.Connect {
			if err := h.Connect(context.Background(), info); err != nil {
				return err
			}
		}
		if o.Reply != nil {
			h.SetStreamHandler(lanProtocol, func(s network.Stream) { repeat(s, o.Reply) })
		}
		u := usage{Self: *host.InfoFromHost(h), Table: known(), Requests: served.Load()}
		u.Found, u.Peak = lookUp(node, o.Lookups)
		if o.Collect {
			runtime.GC()
			runtime.GC() // and what pools held
		}
		var memory runtime.MemStats
		var used syscall.Rusage
		runtime.ReadMemStats(&memory)
		err := syscall.Getrusage(syscall.RUSAGE_SELF, &used)
		u.CPU, u.Allocs = time.Duration(used.Utime.Nano()+used.Stime.Nano()), memory.Mallocs
		if err := errors.Join(err, out.Encode(u)); err != nil {
			return err
		}
	}
}

// childHost has no limits, which would only add the same cost to each contender.
func childHost() (host.Host, error) {
	return libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.Transport(tcp.NewTCPTransport),
		libp2p.ResourceManager(&network.NullResourceManager{}), libp2p.DisableMetrics())
}

func startContender(role string, h host.Host, served *atomic.Int64) (node router, known func() int, err error) {
	store := datastore.Batching(dssync.MutexWrap(datastore.NewMapDatastore()))
	if folder := os.Getenv(storeVariable); folder != "" {
		store, err = pebbleds.NewDatastore(folder, pebbleds.WithCacheSize(256<<20))
		if err != nil {
			return nil, nil, err
		}
	}
	switch role {
	case incumbent:
		theirs, err := dht.New(h, dht.Mode(dht.ModeServer), dht.ProtocolExtension("/lan"), dht.BootstrapPeers(), dht.Datastore(store))
		return theirs, func() int { return theirs.RoutingTable().Size() }, err
	case kadenza:
		ours, err := coord.New(netadapter.New(h, kadt.LAN()), coord.WithDatastore(store))
		return ours, func() int { return len(ours.Peers()) }, err
	case scenery:
		known, err = startScenery(h, served)
		return nil, known, err
	default:
		return nil, func() int { return 0 }, nil
	}
}

func repeat(s network.Stream, reply []byte) {
	defer func() { _ = s.Close() }()
	for in := msgio.NewVarintReader(bufio.NewReader(s)); ; {
		request, err := in.ReadMsg()
		if err != nil {
			return
		}
		in.ReleaseMsg(request)
		_, _ = s.Write(reply)
	}
}

func lookUp(node router, count int) (found int64, peak uint64) {
	var lookups sync.WaitGroup
	var total, left atomic.Int64
	left.Store(int64(count))
	for i := range count {
		lookups.Go(func() {
			closest, _ := node.GetClosestPeers(context.Background(), fmt.Sprint("key ", i))
			total.Add(int64(len(closest)))
			left.Add(-1)
		})
	}
	samples := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	for ; left.Load() > 0; time.Sleep(5 * time.Millisecond) {
		metrics.Read(samples)
		peak = max(peak, samples[0].Value.Uint64()+samples[1].Value.Uint64())
	}
	lookups.Wait()
	return total.Load(), peak
}
