package compare

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/testnet"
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

	optimistic = "incumbent, optimistic"
	slowLink   = "Kadenza, 600 ms link"
)

var operations = []string{"GetClosestPeers", "Provide", "PutValue", "GetValue", "First provider", "FindPeer"}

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

	seconds, scores []float64
	requests        float64
}

// call is timed, and returns what scores it: recall, or 1 for the right answer.
type call func(ctx context.Context, r router) (score func() float64)

func TestOperations(t *testing.T) {
	for _, name := range []string{"realistic", "clean"} {
		t.Run(name, func(t *testing.T) {
			model := realistic(sized(40, *servers))
			if name == "clean" {
				model.StaleNear, model.StaleFar = 0, 0
			}
			var trials []*trial
			synctest.Test(t, func(t *testing.T) { trials = race(t, model) })
			report(t, fmt.Sprintf("Operations: %s swarm of %d, seed %d, from %s", name, model.Nodes, model.Seed, model.Regions[*region].Name), trials, model)
		})
	}
}

func race(t *testing.T, model sim.World) (trials []*trial) {
	w := world.New(t, model)
	w.FillTables()
	// The seeder writes to all servers at once, and is no contender.
	b := &bench{t: t, w: w, seeder: w.HostIn(0, 0, testnet.Unlimited()), count: sized(2, 40)}
	for _, operation := range operations {
		contenders := []string{incumbent, kadenza, slowLink}
		if operation == "Provide" {
			contenders = slices.Insert(contenders, 1, optimistic)
		}
		for _, contender := range contenders {
			trials = append(trials, &trial{operation: operation, contender: contender, calls: b.calls(operation, contender)})
		}
	}
	b.seeding.Wait()

	for _, l := range trials {
		l.start(t, w, model)
	}
	time.Sleep(sized(30*time.Second, settling))
	var running sync.WaitGroup
	for _, l := range trials {
		running.Go(func() { l.run(t.Context(), w) })
	}
	running.Wait()
	return trials
}

func (l *trial) start(t *testing.T, w *world.World, model sim.World) {
	lastMile, options := model.LastMile, []dht.Option{dht.Mode(dht.ModeClient), dht.BootstrapPeers(w.Bootstrap()...)}
	switch l.contender {
	case slowLink:
		lastMile = 600 * time.Millisecond
	case optimistic:
		options = append(options, dht.EnableOptimisticProvide())
	}
	if l.contender == incumbent || l.contender == optimistic {
		// The incumbent gets its best setting, a host without limits. TestStockHost has
		// it on the stock host that Kadenza gets here.
		l.host = w.HostIn(*region, lastMile, testnet.Unlimited())
		l.router = world.Incumbent(t, l.host, options...)
	} else {
		l.host = w.HostIn(*region, lastMile)
		l.router = world.Kadenza(t, l.host, kadt.Amino(), coord.WithMode(coord.ModeClient), coord.WithBootstrapPeers(w.Bootstrap()...))
	}
}

func (l *trial) run(ctx context.Context, w *world.World) {
	before := w.Requests(l.host.ID()).All
	for _, do := range l.calls {
		start := time.Now()
		score := do(ctx, l.router)
		l.seconds = append(l.seconds, time.Since(start).Seconds())
		time.Sleep(afterWrite)
		l.scores = append(l.scores, score())
		time.Sleep(pace - time.Since(start))
	}
	l.requests = float64(w.Requests(l.host.ID()).All-before) / float64(len(l.calls))
}

// bench prepares the calls. The records that are to be read are put on the true
// closest servers directly, by neither contender.
type bench struct {
	t       *testing.T
	w       *world.World
	seeder  host.Host
	seeding sync.WaitGroup
	count   int
}

func (b *bench) calls(operation, contender string) (calls []call) {
	for i := range b.count {
		// Contenders share their keys where that cannot help the second.
		shared, own := testnet.Content(fmt.Sprint(*seed, operation, i)), testnet.Content(fmt.Sprint(*seed, contender, i))
		key, name := string(shared.Hash()), testnet.NewName(b.t)
		record := name.Record(2, 24*time.Hour)
		var do call
		switch operation {
		case "GetClosestPeers":
			do = func(ctx context.Context, r router) func() float64 {
				found, _ := r.GetClosestPeers(ctx, key)
				return b.recall(key, func(s *world.Server) bool { return slices.Contains(found, s.PeerID()) })
			}
		case "Provide":
			do = func(ctx context.Context, r router) func() float64 {
				_ = r.Provide(ctx, own, true)
				return b.recall(string(own.Hash()), func(s *world.Server) bool { return s.Provides(string(own.Hash())) })
			}
		case "PutValue":
			do = func(ctx context.Context, r router) func() float64 {
				_ = r.PutValue(ctx, name.Key, record)
				return b.recall(name.Key, func(s *world.Server) bool { return s.Holds(record) })
			}
		case "GetValue":
			b.seedValue(name.Key, record, name.Record(1, 24*time.Hour))
			do = func(ctx context.Context, r router) func() float64 {
				got, _ := r.GetValue(ctx, name.Key)
				return right(bytes.Equal(got, record))
			}
		case "First provider":
			for _, s := range b.w.Closest(key) {
				require.NoError(b.t, s.ProviderStore().AddProvider(b.t.Context(), shared.Hash(), testnet.Info(b.seeder)))
			}
			do = func(ctx context.Context, r router) func() float64 {
				return right((<-r.FindProvidersAsync(ctx, shared, 1)).ID == b.seeder.ID())
			}
		case "FindPeer":
			sought := b.w.Closest(key)[0].PeerID()
			do = func(ctx context.Context, r router) func() float64 {
				found, err := r.FindPeer(ctx, sought)
				return right(err == nil && len(found.Addrs) > 0)
			}
		}
		calls = append(calls, do)
	}
	return calls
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
	rows := []string{"\t\tp50 s\tp95 s\trecall\trequests\tp50 ratio\tp95 ratio\trequests ratio"}
	var base *trial
	for _, l := range trials {
		row := fmt.Sprintf("%s\t%s\t%.2f\t%.2f\t%.3f\t%.1f", l.operation, l.contender, percentile(l.seconds, 50), percentile(l.seconds, 95), mean(l.scores), l.requests)
		switch l.contender {
		case incumbent:
			base = l
			row += "\t\t\t"
		case kadenza:
			require.Greater(t, mean(l.scores), 0.85, l.operation)
			row += fmt.Sprintf("\t%.3f\t%.3f\t%.2f", percentile(l.seconds, 50)/percentile(base.seconds, 50),
				percentile(l.seconds, 95)/percentile(base.seconds, 95), l.requests/base.requests)
			seconds, requests := simulate(t, model, l.operation, len(l.calls))
			row += fmt.Sprintf("\n%s\tKadenza, simulator\t%.2f\t%.2f\t\t%.1f\t\t\t", l.operation, percentile(seconds, 50), percentile(seconds, 95), requests)
		default:
			row += "\t\t\t"
		}
		rows = append(rows, row)
	}
	table(title, rows...)
}
