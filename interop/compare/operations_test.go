package compare

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/fullrt"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
	"github.com/kadenza-dht/kadenza/sim"
)

const (
	settling = 3 * time.Minute
	pace     = 25 * time.Second
	// A write's recall is taken this long after the call.
	afterWrite = 12 * time.Second

	optimistic  = "incumbent, optimistic"
	accelerated = "incumbent, accelerated"
	// untrimmed has no connection manager, and stays connected to every server.
	untrimmed   = "incumbent, accelerated, untrimmed"
	oneHop      = "Kadenza, one hop"
	quorumOfSix = "Kadenza, one hop, quorum 6"
	slowLink    = "Kadenza, 600 ms link"
)

// operation is a call, and who makes it.
type operation struct {
	name string
	// awaited is how many of the closest servers Kadenza waits for, which gives the limit. It is
	// zero where there is none.
	awaited    int
	contenders []string
}

var operations = []operation{
	{"Provide", 11, []string{incumbent, optimistic, accelerated, untrimmed, kadenza, oneHop, quorumOfSix, slowLink}},
	{"PutValue", 11, []string{incumbent, accelerated, untrimmed, kadenza, oneHop, quorumOfSix}},
	{"ProvideAll", 20, []string{kadenza, oneHop}},
	{"GetValue", 16, []string{incumbent, accelerated, untrimmed, kadenza, oneHop}},
	{"First provider", 1, []string{incumbent, accelerated, untrimmed, kadenza, oneHop}},
	{"FindPeer", 0, []string{incumbent, accelerated, kadenza, oneHop}},
	{"GetClosestPeers", 19, []string{incumbent, accelerated, kadenza, oneHop, slowLink}},
}

type router interface {
	routing.Routing
	GetClosestPeers(ctx context.Context, key string) ([]peer.ID, error)
}

// trial is one contender doing one operation. Each has a client of its own, so
// that the requests for its upkeep are charged to it.
type trial struct {
	operation, contender string
	host                 host.Host
	router               router
	calls                []call
	figures
}

// figures has an entry for each call, or for each world.
type figures struct {
	seconds, limits, scores []float64
	// requests and kibibytes are for each call. The others are before the first.
	requests, kibibytes, setUp, connections []float64
	// errors counts the calls that have returned one.
	errors int
}

func (f *figures) pool(other *figures) {
	f.seconds, f.limits, f.scores = append(f.seconds, other.seconds...), append(f.limits, other.limits...), append(f.scores, other.scores...)
	f.requests, f.setUp = append(f.requests, other.requests...), append(f.setUp, other.setUp...)
	f.connections, f.kibibytes = append(f.connections, other.connections...), append(f.kibibytes, other.kibibytes...)
	f.errors += other.errors
}

// call is timed, and returns what scores it: recall, or 1 for the right answer.
type call func(ctx context.Context, r router) (score func() float64, err error)

func TestOperations(t *testing.T) {
	for _, name := range []string{"realistic", "clean"} {
		t.Run(name, func(t *testing.T) {
			model := realistic(sized(40, *servers))
			if name == "clean" {
				model.StaleNear, model.StaleFar = 0, 0
			}
			var pooled []*trial
			for i := range sized(1, *seeds) {
				one := model
				one.Seed += uint64(i)
				synctest.Test(t, func(t *testing.T) {
					for j, l := range race(t, one) {
						if i == 0 {
							pooled = append(pooled, &trial{operation: l.operation, contender: l.contender})
						}
						pooled[j].pool(&l.figures)
					}
				})
			}
			title := fmt.Sprintf("Operations: %s swarm of %d, %d worlds from seed %d, from %s", name, model.Nodes, sized(1, *seeds), model.Seed, model.Regions[*region].Name)
			report(t, title, pooled, model)
		})
	}
}

func race(t *testing.T, model sim.World) (trials []*trial) {
	w := world.New(t, model)
	w.FillTables()
	// The seeder writes to all servers at once, and is no contender.
	b := &bench{t: t, w: w, model: model, seeder: w.HostIn(0, 0, testnet.Unlimited()), count: sized(2, 40)}
	for _, op := range operations {
		if *only != "" && *only != op.name {
			continue
		}
		for _, contender := range op.contenders {
			trials = append(trials, b.trial(op, contender))
		}
	}
	require.NotEmpty(t, trials, "no operation is called %q", *only)
	b.seeding.Wait()

	for _, l := range trials {
		l.start(t, w, model)
	}
	time.Sleep(sized(30*time.Second, settling))
	var running sync.WaitGroup
	for _, l := range trials {
		if client, ok := l.router.(*fullrt.FullRT); ok {
			require.True(t, client.Ready(), "its crawl has ended")
		}
		running.Go(func() { l.run(t.Context(), w) })
	}
	running.Wait()
	return trials
}

// start gives the incumbent its best setting, a host without limits. TestStockHost has it on the
// stock host that Kadenza gets here.
func (l *trial) start(t *testing.T, w *world.World, model sim.World) {
	theirs := []dht.Option{dht.Mode(dht.ModeClient), dht.BootstrapPeers(w.Bootstrap()...)}
	ours := []coord.Option{coord.WithMode(coord.ModeClient), coord.WithBootstrapPeers(w.Bootstrap()...)}
	lastMile := model.LastMile
	switch l.contender {
	case optimistic:
		theirs = append(theirs, dht.EnableOptimisticProvide())
		fallthrough
	case incumbent:
		l.host = w.HostIn(*region, lastMile, testnet.Unlimited())
		l.router = world.Incumbent(t, l.host, theirs...)
		return
	case accelerated, untrimmed:
		options := []libp2p.Option{testnet.Unlimited()}
		if l.contender == untrimmed {
			options = append(options, libp2p.ConnectionManager(connmgr.NullConnMgr{}))
		}
		l.host = w.HostIn(*region, lastMile, options...)
		l.router = world.Accelerated(t, l.host, w.Bootstrap())
		return
	case oneHop:
		ours = append(ours, coord.WithOneHop())
	case quorumOfSix:
		ours = append(ours, coord.WithOneHop(), coord.WithWriteQuorum(6))
	case slowLink:
		lastMile = 600 * time.Millisecond
	}
	l.host = w.HostIn(*region, lastMile)
	l.router = world.Kadenza(t, l.host, kadt.Amino(), ours...)
}

func (l *trial) run(ctx context.Context, w *world.World) {
	before, moved := w.Requests(l.host.ID()).All, w.Meter(l.host)
	l.setUp, l.connections = []float64{float64(before)}, []float64{float64(len(l.host.Network().Conns()))}
	for _, do := range l.calls {
		start := time.Now()
		score, err := do(ctx, l.router)
		if err != nil {
			l.errors++
		}
		l.seconds = append(l.seconds, time.Since(start).Seconds())
		time.Sleep(afterWrite)
		l.scores = append(l.scores, score())
		time.Sleep(pace - time.Since(start))
	}
	l.requests = []float64{float64(w.Requests(l.host.ID()).All-before) / float64(len(l.calls))}
	l.kibibytes = []float64{float64(moved.Load()) / 1024 / float64(len(l.calls))}
}

// bench prepares the calls. The records that are to be read are put on the true
// closest servers directly, by neither contender.
type bench struct {
	t       *testing.T
	w       *world.World
	model   sim.World
	seeder  host.Host
	seeding sync.WaitGroup
	count   int
}

func (b *bench) trial(op operation, contender string) *trial {
	l := &trial{operation: op.name, contender: contender}
	if contender == quorumOfSix {
		op.awaited = 6
	}
	for i := range b.count {
		// Contenders share their keys where that cannot help the second.
		shared, own := testnet.Content(fmt.Sprint(b.model.Seed, op.name, i)), testnet.Content(fmt.Sprint(b.model.Seed, op.name, contender, i))
		key, name := string(shared.Hash()), testnet.NewName(b.t)
		record := name.Record(2, 24*time.Hour)
		var do call
		switch op.name {
		case "GetClosestPeers":
			do = func(ctx context.Context, r router) (_ func() float64, err error) {
				found, err := r.GetClosestPeers(ctx, key)
				return b.recall(key, func(s *world.Server) bool { return slices.Contains(found, s.PeerID()) }), err
			}
		case "Provide", "ProvideAll":
			key = string(own.Hash())
			do = func(ctx context.Context, r router) (_ func() float64, err error) {
				if node, ok := r.(*coord.Coordinator); ok && op.name == "ProvideAll" {
					_, err = node.ProvideAll(ctx, own)
				} else {
					err = r.Provide(ctx, own, true)
				}
				return b.recall(key, func(s *world.Server) bool { return s.Provides(key) }), err
			}
		case "PutValue":
			key = name.Key
			do = func(ctx context.Context, r router) (_ func() float64, err error) {
				err = r.PutValue(ctx, name.Key, record)
				return b.recall(name.Key, func(s *world.Server) bool { return s.Holds(record) }), err
			}
		case "GetValue":
			key = name.Key
			b.seedValue(name.Key, record, name.Record(1, 24*time.Hour))
			do = func(ctx context.Context, r router) (_ func() float64, err error) {
				got, err := r.GetValue(ctx, name.Key)
				return right(bytes.Equal(got, record)), err
			}
		case "First provider":
			for _, s := range b.w.Closest(key) {
				require.NoError(b.t, s.ProviderStore().AddProvider(b.t.Context(), shared.Hash(), testnet.Info(b.seeder)))
			}
			do = func(ctx context.Context, r router) (_ func() float64, err error) {
				provider, ok := <-r.FindProvidersAsync(ctx, shared, 1)
				if !ok {
					err = routing.ErrNotFound
				}
				return right(provider.ID == b.seeder.ID()), err
			}
		case "FindPeer":
			sought := b.w.Closest(key)[0].PeerID()
			do = func(ctx context.Context, r router) (_ func() float64, err error) {
				found, err := r.FindPeer(ctx, sought)
				return right(err == nil && len(found.Addrs) > 0), err
			}
		}
		l.calls = append(l.calls, do)
		if op.awaited > 0 && contender != slowLink {
			l.limits = append(l.limits, b.w.Limit(key, op.awaited, *region, b.model.LastMile).Seconds())
		}
	}
	return l
}

// seedValue leaves a random quarter of the closest servers with the older record.
func (b *bench) seedValue(key string, newer, older []byte) {
	closest := b.w.Closest(key)
	for rank, i := range b.w.Rand.Perm(len(closest)) {
		put := &pb.Message{Key: []byte(key), Record: &pb.Record{Key: []byte(key), Value: newer}}
		if rank%4 == 0 {
			put.Record.Value = older
		}
		b.seeding.Go(func() {
			_, err := testnet.Ask(b.t, b.seeder, closest[i].Host(), kadt.Amino().Protocol, put)
			assert.NoError(b.t, err)
		})
		if rank%4 == 3 && i%10 == 0 {
			time.Sleep(20 * time.Millisecond) // the seeder's link drops what comes all at once
		}
	}
}

func (b *bench) recall(key string, has func(*world.Server) bool) func() float64 {
	return func() float64 { return b.w.Recall(key, has) }
}

func right(yes bool) func() float64 {
	return func() float64 { return map[bool]float64{true: 1}[yes] }
}

func report(t *testing.T, title string, trials []*trial, model sim.World) {
	rows := []string{"\t\tp50 s\tp95 s\tlimit s\tp50 / limit\trecall\terrors\trequests\tKiB\trequests before\tconnections before"}
	for _, l := range trials {
		median, limit := percentile(l.seconds, 50), "\t"
		if len(l.limits) > 0 {
			limit = fmt.Sprintf("%.3f\t%.2f", percentile(l.limits, 50), median/percentile(l.limits, 50))
		}
		rows = append(rows, fmt.Sprintf("%s\t%s\t%.3f\t%.2f\t%s\t%.3f\t%d\t%.1f\t%.0f\t%.0f\t%.0f", l.operation, l.contender,
			median, percentile(l.seconds, 95), limit, mean(l.scores), l.errors, mean(l.requests), mean(l.kibibytes), mean(l.setUp), mean(l.connections)))
		if strings.HasPrefix(l.contender, kadenza) {
			assert.Greater(t, mean(l.scores), 0.85, "%s, %s", l.operation, l.contender)
			assert.Zero(t, l.errors, "%s, %s", l.operation, l.contender)
		}
		if l.contender == kadenza && l.operation != "ProvideAll" {
			seconds, requests := simulate(t, model, l.operation, sized(2, 40))
			rows = append(rows, fmt.Sprintf("%s\tKadenza, simulator\t%.3f\t%.2f\t\t\t\t\t%.1f\t\t\t", l.operation, percentile(seconds, 50), percentile(seconds, 95), requests))
		}
	}
	table(title, rows...)
}
