package sim_test

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/kadenza-dht/kadenza/sim"
)

// Run these one at a time: the memory figure is all that the process has taken.

func measure(b *testing.B, name string, change func(*sim.Scenario)) {
	var result *sim.Result
	for b.Loop() {
		result = play(b, name, change)
	}
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.Sys)/(1<<30), "GiB")
	b.ReportMetric(result.Recall, "recall")
	b.ReportMetric(result.Seconds*float64(b.N)/b.Elapsed().Seconds(), "times-real-time")
}

func BenchmarkConverged(b *testing.B) {
	for _, nodes := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint(nodes), func(b *testing.B) {
			measure(b, "ideal", func(s *sim.Scenario) { s.Nodes, s.NoUpkeep, s.Lookups = nodes, true, 10_000 })
		})
	}
}

func BenchmarkAminoWithUpkeep(b *testing.B) {
	measure(b, "amino", func(s *sim.Scenario) { s.Nodes, s.Duration, s.Cores = 15_000, 30*time.Minute, runtime.GOMAXPROCS(0) })
}
