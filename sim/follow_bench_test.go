package sim_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// readable counts the values that a new client finds. Its reads repair nothing.
func readable(tb testing.TB, net *sim.Network, keys []string) (found int) {
	reader := add(tb, net, sim.Spec{Mode: kadt.ModeClient})
	defer reader.Stop()
	for some := range slices.Chunk(keys, 50) {
		var reads []*sim.Op
		for _, key := range some {
			reads = append(reads, reader.Begin(kadt.Task{Kind: kadt.TaskGetValue, Target: kadt.NewTarget(key), Count: 1, ReadOnly: true}))
		}
		for _, read := range reads {
			if read.Wait().Result.Err == nil {
				found++
			}
		}
	}
	return found
}

// Half of the servers are replaced every hour for a day, without a word, and the writer has left.
func BenchmarkValuesUnderChurn(b *testing.B) {
	const servers, values, hours, k = 500, 10_000, 24, 20
	for _, follow := range []bool{true, false} {
		b.Run(fmt.Sprint("follow=", follow), func(b *testing.B) {
			for b.Loop() {
				net := network(b, servers, func(w *sim.World) { w.Turnover, w.Swarm.RecordsFollow = 0.5, follow })
				keys := write(b, net, values)
				worst, began, writes, checks := values, net.Elapsed(), 0, 0
				net.OnStep = func(_ *sim.Node, _ kadt.Event, commands []kadt.Command) {
					for i := range commands {
						cmd := &commands[i]
						switch {
						case cmd.Kind != kadt.Send || cmd.Request == nil || cmd.Op != 0:
						case cmd.Request.Type == kadt.PutValue:
							writes++
						case cmd.Request.Type == kadt.GetValue:
							checks++
						}
					}
				}
				for hour := 1; hour <= hours; hour++ {
					net.Advance(began + time.Duration(hour)*time.Hour - net.Elapsed())
					worst = min(worst, readable(b, net, keys))
				}
				// Each of a value's k holders would write it to the k closest once an hour.
				rewriting := float64(hours * values * k * k)
				b.ReportMetric(float64(worst)/values, "readable-at-worst")
				b.ReportMetric(1-float64(lacking(net, keys))/(values*k), "copies-at-the-end")
				b.ReportMetric(float64(writes)/rewriting, "writes/rewriting")
				b.ReportMetric(float64(writes+checks)/rewriting, "writes+reads/rewriting")
			}
		})
	}
}

func BenchmarkStableSwarm(b *testing.B) {
	for _, limit := range []int{0, 128} {
		b.Run(fmt.Sprint("connections=", limit), func(b *testing.B) {
			for b.Loop() {
				b.ReportMetric(overhead(b, 500, 10_000, 3, func(w *sim.World) { w.ConnectionLimit = limit }), "requests/without")
			}
		})
	}
}
