package compare

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/interop/internal/world"
	"github.com/kadenza-dht/kadenza/kadt"
)

// TestJoining has clients join one after another, through one bootstrap peer with five servers behind it.
// All are on stock hosts, and every client stays.
func TestJoining(t *testing.T) {
	clients := sized(10, 1000)
	rows := []string{"joined\tp50 s\tlongest s\tin all s\tthen announced"}
	synctest.Test(t, func(t *testing.T) {
		net, swarm := testnet.InMemory(t), kadt.Private("/compare/kad/1.0.0")
		first := net.Host()
		through := coord.WithBootstrapPeers(testnet.Info(first))
		world.Kadenza(t, first, swarm)
		for range 5 {
			world.Kadenza(t, net.Host(), swarm, through)
		}
		time.Sleep(time.Minute)
		var seconds []float64
		var nodes []*coord.Coordinator
		began := time.Now()
		for range clients {
			start, node := time.Now(), world.Kadenza(t, net.Host(), swarm, through, coord.WithMode(coord.ModeClient))
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			if node.WaitJoined(ctx) == nil {
				seconds, nodes = append(seconds, time.Since(start).Seconds()), append(nodes, node)
			}
			cancel()
		}
		took, announced := time.Since(began), 0
		for i, node := range nodes {
			if node.Provide(t.Context(), testnet.Content(fmt.Sprint(i)), true) == nil {
				announced++
			}
		}
		assert.Equal(t, clients, announced)
		rows = append(rows, fmt.Sprintf("%d of %d\t%.2f\t%.2f\t%.0f\t%d", len(nodes), clients, percentile(seconds, 50), slices.Max(seconds), took.Seconds(), announced))
	})
	table("Clients that join through one bootstrap peer on a stock host", rows...)
}
