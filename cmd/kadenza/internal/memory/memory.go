// Package memory says how much memory there is, and keeps a large simulation within it.
package memory

import (
	"context"
	"fmt"
	"math"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"github.com/dustin/go-humanize"
)

// Limit is the least of the machine's memory, the container's and the process's, in bytes.
func Limit() uint64 {
	limit := processLimit()
	for _, source := range []memlimit.Provider{memlimit.FromSystem, memlimit.FromCgroup} {
		if bytes, err := source(); err == nil {
			limit = min(limit, bytes)
		}
	}
	return limit
}

// Room is how much of a limit may be live data. The collector needs the rest.
func Room(limit uint64) uint64 { return limit / 4 * 3 }

// growth is how many times its live data the heap may take, where there is room.
const growth = 3

// Keep tunes the collector for work that should hold about need bytes. The context ends, with a
// cause that says so, if the work outgrows its room.
func Keep(ctx context.Context, need, limit uint64) (context.Context, context.CancelFunc) {
	most := min(debug.SetMemoryLimit(-1), int64(min(limit, math.MaxInt64)/8*7))
	first := min(max(growth*need, 64<<20), uint64(most)/2)
	useHugePages(first)
	// While a world is growing there is little to collect, so the first collection waits.
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(int64(first))
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/cycles/total:gc-cycles"}}
		metrics.Read(samples)
		cycles := samples[1].Value.Uint64()
		for ticks := time.Tick(20 * time.Millisecond); ctx.Err() == nil; <-ticks {
			metrics.Read(samples)
			if samples[1].Value.Uint64() > cycles {
				debug.SetGCPercent(100 * (growth - 1))
				debug.SetMemoryLimit(most)
				cycles = math.MaxUint64
			}
			if samples[0].Value.Uint64() > Room(limit) {
				cancel(fmt.Errorf("it has outgrown the %s of memory that it may take: use fewer nodes or a shorter run", humanize.IBytes(limit)))
			}
		}
	}()
	return ctx, func() { cancel(nil) }
}
