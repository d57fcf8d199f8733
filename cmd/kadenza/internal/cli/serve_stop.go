package cli

import (
	"context"

	"github.com/kadenza-dht/kadenza/coord"
)

// withdraw takes the node's provider records back. Those that stay expire, so a failure is no reason for another exit code.
func (d *daemon) withdraw(ctx context.Context, dht *coord.Coordinator) {
	ctx, cancel := context.WithTimeout(ctx, d.withdrawTime)
	defer cancel()
	if err := dht.Leave(ctx); err != nil {
		d.logger.Warn("servers may still list the node's content", "error", err)
		return
	}
	d.logger.Info("the node's content is withdrawn until its next start")
}

// handOver gives the node's values to other servers. They stay in its own store too, so a
// failure is no reason for another exit code.
func (d *daemon) handOver(ctx context.Context, dht *coord.Coordinator) {
	status := dht.Status()
	if d.handOverTime == 0 || status.Values == 0 || !status.Serving {
		return
	}
	if status.Peers == 0 {
		d.logger.Warn("no other server is known, so the values are in the data folder alone", "values", status.Values)
		return
	}
	d.logger.Info("handing values over; a second signal stops at once", "values", status.Values, "limit", d.handOverTime)
	ctx, cancel := context.WithTimeout(ctx, d.handOverTime)
	defer cancel()
	if err := dht.HandOver(ctx); err != nil {
		d.logger.Warn("the hand-over is incomplete", "error", err)
		return
	}
	d.logger.Info("other servers have all values")
}
