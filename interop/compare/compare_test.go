// Package compare measures Kadenza beside go-libp2p-kad-dht, and prints tables.
// docs/performance.md has the method. These are tests only because virtual time
// needs one: they check that the work was done, never how fast.
//
//	go test ./compare -v -timeout 0 -full
package compare

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"

	"github.com/kadenza-dht/kadenza/sim"
)

var (
	full         = flag.Bool("full", false, "measure at full size; otherwise only check that the comparison runs")
	seed         = flag.Uint64("seed", 1, "the seed of the first world")
	seeds        = flag.Int("seeds", 3, "how many worlds the operations are pooled over, with -full")
	servers      = flag.Int("servers", 1000, "the servers in the world of operations, with -full")
	stockServers = flag.Int("stock-servers", 600, "the servers in the world of the stock host, with -full")
	only         = flag.String("operation", "", "the one operation to measure, such as Provide")
	region       = flag.Int("region", 0, "the contenders' region, counted from Europe's 0")
)

const (
	incumbent = "incumbent"
	kadenza   = "Kadenza"
)

func TestMain(m *testing.M) {
	if role := os.Getenv(roleVariable); role != "" {
		os.Exit(runChild(role))
	}
	os.Exit(m.Run())
}

// sized picks between the tiny and the full run.
func sized[T any](tiny, large T) T {
	if *full {
		return large
	}
	return tiny
}

// realistic is Amino without churn: the servers only answer.
func realistic(nodes int) sim.World {
	w := sim.Amino()
	w.Seed, w.Nodes, w.Fringe, w.NoUpkeep = *seed, nodes, 0, true
	return w
}

// table prints rows whose cells are separated by tabs.
func table(title string, rows ...string) {
	fmt.Printf("\n%s\n", title)
	out := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(out, strings.Join(rows, "\n"))
	_ = out.Flush()
}

func percentile(values []float64, percent int) float64 {
	return slices.Sorted(slices.Values(values))[(len(values)*percent+99)/100-1]
}

func mean(values []float64) (sum float64) {
	for _, v := range values {
		sum += v
	}
	return sum / float64(len(values))
}
