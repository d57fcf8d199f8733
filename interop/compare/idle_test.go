package compare

import (
	"flag"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

const mebibyte = 1 << 20

// idler is a client whose bytes are counted.
type idler struct {
	contender string
	host      host.Host
	router    router
	bytes     *atomic.Int64
}

// newIdler gives the incumbent its best setting, a host without limits.
func newIdler(t *testing.T, w *world.World, model sim.World, contender string) idler {
	c := idler{contender: contender}
	if contender == incumbent {
		c.host = w.HostIn(*region, model.LastMile, testnet.Unlimited())
		c.bytes = w.Meter(c.host)
		c.router = world.Incumbent(t, c.host, dht.Mode(dht.ModeClient), dht.BootstrapPeers(w.Bootstrap()...))
		return c
	}
	c.host = w.HostIn(*region, model.LastMile)
	c.bytes = w.Meter(c.host)
	c.router = world.Kadenza(t, c.host, kadt.Amino(), coord.WithMode(coord.ModeClient), coord.WithBootstrapPeers(w.Bootstrap()...))
	return c
}

// TestIdle counts the bytes of clients that make no call.
func TestIdle(t *testing.T) {
	model := realistic(sized(40, *stockServers))
	rows := []string{"\tfirst 20 minutes MiB\tthe hour after them MiB\tconnections then"}
	synctest.Test(t, func(t *testing.T) {
		w := world.New(t, model)
		w.FillTables()
		var all []idler
		for _, contender := range sized([]string{kadenza}, []string{incumbent, kadenza, kadenza, kadenza}) {
			all = append(all, newIdler(t, w, model, contender))
		}
		time.Sleep(20 * time.Minute)
		var first []float64
		for _, c := range all {
			first = append(first, float64(c.bytes.Swap(0))/mebibyte)
		}
		time.Sleep(time.Hour)
		for i, c := range all {
			require.Positive(t, c.bytes.Load())
			rows = append(rows, fmt.Sprintf("%s\t%.2f\t%.3f\t%d", c.contender, first[i], float64(c.bytes.Load())/mebibyte, len(c.host.Network().Conns())))
		}
	})
	table(fmt.Sprintf("An idle client: realistic swarm of %d, seed %d", model.Nodes, model.Seed), rows...)
}

// TestAfterRest has clients make their first call after three idle hours, in which servers are replaced.
// Meanwhile each is sought once an hour, by a newcomer that runs the incumbent.
func TestAfterRest(t *testing.T) {
	model := realistic(sized(40, *stockServers))
	var calls figures
	var sought, found int
	synctest.Test(t, func(t *testing.T) {
		w := world.NewLiving(t, model, world.Living{Churn: 0.1})
		w.FillTables()
		var all []idler
		for range sized(1, 12) {
			all = append(all, newIdler(t, w, model, kadenza))
		}
		for range 3 {
			w.Live(sized(10*time.Minute, time.Hour))
			for _, c := range all {
				seeker := newIdler(t, w, model, incumbent)
				time.Sleep(time.Second)
				info, err := seeker.router.FindPeer(t.Context(), c.host.ID())
				sought++
				if err == nil && len(info.Addrs) > 0 {
					found++
				}
				require.NoError(t, seeker.host.Close())
			}
		}
		for i, c := range all {
			calls.timeProvide(t, w, model, c.router, testnet.Content(fmt.Sprint(model.Seed, "after rest", i)))
		}
	})
	assert.Equal(t, sought, found)
	table(fmt.Sprintf("The first Provide after three idle hours: %d servers, a tenth replaced every hour; found %d times of %d", model.Nodes, found, sought),
		provideHeadings, calls.provideRow(t, kadenza))
}

var deadFirst = flag.Float64("dead-first", 0.2, "the share of the living world's servers whose first address is dead")

// TestLiving measures Provide in a world with churn, loss, links of 100 Mbit/s and real lists of addresses.
func TestLiving(t *testing.T) {
	model, contenders := realistic(sized(40, *servers)), sized([]string{kadenza}, []string{incumbent, kadenza})
	calls := make([]figures, len(contenders))
	for range sized(1, *seeds) {
		synctest.Test(t, func(t *testing.T) {
			w := world.NewLiving(t, model, world.Living{Churn: 0.1, Loss: 0.01, Bandwidth: 100_000_000, RealAddresses: true, DeadFirst: *deadFirst})
			w.FillTables()
			var all []idler
			for _, contender := range contenders {
				all = append(all, newIdler(t, w, model, contender))
			}
			w.Live(sized(6*time.Minute, 30*time.Minute))
			for i := range sized(2, 40) {
				began := time.Now()
				for j, c := range all {
					calls[j].timeProvide(t, w, model, c.router, testnet.Content(fmt.Sprint(model.Seed, c.contender, i)))
				}
				w.Live(max(pace-time.Since(began), 0))
			}
		})
		model.Seed++
	}
	rows := []string{provideHeadings}
	for i, contender := range contenders {
		rows = append(rows, calls[i].provideRow(t, contender))
	}
	table(fmt.Sprintf("Provide in the living world: %d servers, %d worlds from seed %d", model.Nodes, sized(1, *seeds), *seed), rows...)
}

const provideHeadings = "\tp50 s\tp95 s\tlimit s\tp50 / limit\trecall\terrors"

func (f *figures) timeProvide(t *testing.T, w *world.World, model sim.World, r router, content cid.Cid) {
	key, began := string(content.Hash()), time.Now()
	if r.Provide(t.Context(), content, true) != nil {
		f.errors++
	}
	f.seconds = append(f.seconds, time.Since(began).Seconds())
	time.Sleep(time.Until(began.Add(afterWrite)))
	f.limits = append(f.limits, w.Limit(key, 11, *region, model.LastMile).Seconds())
	f.scores = append(f.scores, w.Recall(key, func(s *world.Server) bool { return s.Provides(key) }))
}

func (f *figures) provideRow(t *testing.T, contender string) string {
	if contender == kadenza {
		assert.Greater(t, mean(f.scores), 0.85)
		assert.Zero(t, f.errors)
	}
	median, limit := percentile(f.seconds, 50), percentile(f.limits, 50)
	return fmt.Sprintf("%s\t%.3f\t%.2f\t%.3f\t%.2f\t%.3f\t%d", contender, median, percentile(f.seconds, 95), limit, median/limit, mean(f.scores), f.errors)
}
