package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/kadt"
)

// traceWalk prints the query events under the context that it returns. wait ends
// that context, and returns when all are printed.
func (a *app) traceWalk(ctx context.Context, target kadt.Key) (_ context.Context, wait func()) {
	ctx, cancel := context.WithCancel(ctx)
	ctx, events := routing.RegisterForQueryEvents(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		w := walk{target: target, start: time.Now(), hops: map[peer.ID]int{}}
		a.notef("%8s  %3s  %-10s  %4s  %s", "ms", "hop", "peer", "bits", "(bits shared with the key)")
		for ev := range events {
			if what := w.describe(ev); what != "" {
				a.notef("%8.1f  %3d  %-10s  %4d  %s", float64(time.Since(w.start).Microseconds())/1000, max(w.hops[ev.ID], 1), short(ev.ID), w.shared(ev.ID), what)
			}
		}
	}()
	return ctx, func() {
		cancel()
		<-done
	}
}

type walk struct {
	target kadt.Key
	start  time.Time
	// hops has, for each peer, one more than for the peer that first named it.
	hops map[peer.ID]int
}

func (w *walk) shared(id peer.ID) int { return w.target.CommonPrefixLength(kadt.KeyOf(string(id))) }

func (w *walk) describe(ev *routing.QueryEvent) string {
	switch ev.Type {
	case routing.SendingQuery:
		w.hops[ev.ID] = max(w.hops[ev.ID], 1)
		return "asked " + ev.Extra
	case routing.PeerResponse:
		fresh, best := 0, 0
		for _, p := range ev.Responses {
			best = max(best, w.shared(p.ID))
			if w.hops[p.ID] == 0 {
				w.hops[p.ID] = w.hops[ev.ID] + 1
				fresh++
			}
		}
		return fmt.Sprintf("named %s, %d of them new; the closest shares %s", words.Count(len(ev.Responses), "peer"), fresh, words.Count(best, "bit"))
	case routing.QueryError:
		return "failed: " + ev.Extra
	case routing.Value:
		return "confirmed " + ev.Extra
	case routing.DialingPeer:
		return "dialled"
	default:
		return ""
	}
}

// short is the end of an ID. They all begin alike.
func short(id peer.ID) string {
	text := id.String()
	return "…" + text[max(len(text)-8, 0):]
}
