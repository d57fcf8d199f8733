package coord

import (
	"fmt"
	"time"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// firstCheck is when the node first looks at its own health, and checkInterval
	// how often after that.
	firstCheck    = 5 * time.Second
	checkInterval = 30 * time.Second
	// complaintInterval is the least time between two warnings about the datastore.
	complaintInterval = 10 * time.Minute
)

// health is the troubles that have been logged, so that each is logged once.
type health struct{ unjoined, behind, dialsFail, pending, undialable, crowded bool }

// watchHealth starts logging the changes of the node's health. It changes nothing.
func (c *Coordinator) watchHealth() {
	timer := c.clock.Timer(firstCheck)
	c.running.Go(func() {
		defer timer.Stop()
		var logged health
		for {
			select {
			case <-timer.C:
				timer.Reset(checkInterval)
				c.logRefusals()
			case <-c.refusals.news:
				c.logRefusals()
				continue
			case <-c.life.Done():
				return
			}
			if status, ok := c.coreStatus(); ok && !status.Paused {
				c.logHealth(&logged, &status)
			}
		}
	})
}

func (c *Coordinator) logHealth(logged *health, status *core.Status) {
	kept, pending := c.raw.Store.KeptCounts()
	behind := status.Behind > 0 && kept > 0
	if behind && !logged.behind {
		c.logger.Warn("republishing is behind its schedule; records may expire", "by", status.Behind.Round(time.Second))
	}
	logged.behind = behind

	// A node without a swarm is said to be so below.
	stuck := pending > 0 && status.Joined && status.PendingReason != ""
	if stuck && !logged.pending {
		c.logger.Warn("kept keys stay pending; still trying", "keys", pending, "reason", status.PendingReason)
	}
	logged.pending = stuck

	dialsFail := status.DialTrouble != ""
	if dialsFail && status.Joined && !logged.dialsFail {
		c.logger.Warn("results may miss the closest servers", "reason", status.DialTrouble)
	}
	logged.dialsFail = dialsFail
	if status.Undialable && !logged.undialable {
		c.logger.Warn(undialableWarning)
	}
	logged.undialable = status.Undialable
	crowded := status.Serving && c.adapter.HostCrowded()
	if crowded && !logged.crowded {
		c.logger.Warn(crowdedWarning)
	}
	logged.crowded = crowded

	// The first node of a swarm has nobody to join, and that is no trouble.
	alone := len(c.bootstrap) == 0 && c.supply == nil && len(status.Table) == 0
	switch {
	case !status.Joined && !alone && !logged.unjoined:
		logged.unjoined = true
		c.logger.Warn("not joined; still trying", "reason", status.Reason)
	case status.Joined && logged.unjoined:
		logged.unjoined = false
		c.logger.Info("no longer cut off from the swarm", "peers", len(status.Table))
	}
}

// storeFailure is the datastore's last error.
type storeFailure struct {
	at  kadt.Time
	err error
}

// storeFailed reports an error that no caller will see.
func (c *Coordinator) storeFailed(err error) {
	if c.life.Err() != nil {
		return // Close is the cause
	}
	now := c.wallTime()
	c.storeFailure.Store(&storeFailure{now, err})
	quietUntil := c.quietUntil.Load()
	if int64(now) < quietUntil {
		return
	}
	first := c.quietUntil.CompareAndSwap(quietUntil, int64(now.Add(complaintInterval)))
	if first {
		c.logger.Error("the datastore is failing", "error", err)
	}
}

// damaged counts a corrupt entry once, and names the first few.
func (c *Coordinator) damaged(path string) {
	const named = 10
	_, known := c.damagedPaths.LoadOrStore(path, struct{}{})
	if known {
		return
	}
	count := c.damagedCount.Add(1)
	if count <= named {
		c.logger.Warn("skipping a corrupt datastore entry", "key", fmt.Sprintf("%q", path))
	}
}
