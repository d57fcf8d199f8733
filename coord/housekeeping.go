package coord

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// firstCheck is when the node first looks at its own health, and checkInterval
	// how often after that.
	firstCheck    = 5 * time.Second
	checkInterval = 30 * time.Second
	// complaintInterval is the least time between two warnings about the datastore.
	complaintInterval = 10 * time.Minute
	// syncDelay is how long writes gather before they are synced together.
	syncDelay = time.Second
)

// startHousekeeping starts what runs by the clock and decides nothing: deleting
// expired records, saving the table and logging changes of health.
func (c *Coordinator) startHousekeeping() {
	c.every(c.store.CollectInterval(), c.store.CollectInterval(), func() {
		c.storeFailed(c.store.Collect(c.life, c.wallTime()))
	})
	c.running.Go(c.keepSyncing)
	var saved []*kadt.Peer
	var unjoined, behind, dialsFail bool
	c.every(firstCheck, checkInterval, func() {
		status, ok := c.coreStatus()
		if !ok {
			return
		}
		if !slices.Equal(saved, status.Table) {
			err := c.saveTable(status.Table)
			c.storeFailed(err)
			if err == nil {
				saved = status.Table
			}
		}
		kept, _ := c.store.KeptCounts()
		was := behind
		behind = status.Behind > 0 && kept > 0
		if behind && !was {
			c.logger.Warn("republishing is behind its schedule; records may expire", "by", status.Behind.Round(time.Second))
		}
		if status.DialTrouble != "" && status.Joined && !dialsFail {
			c.logger.Warn("results may miss the closest servers", "reason", status.DialTrouble)
		}
		dialsFail = status.DialTrouble != ""
		// The first node of a swarm has nobody to join, and that is no trouble.
		alone := len(c.bootstrap) == 0 && c.supply == nil && len(status.Table) == 0
		if !status.Joined && !alone && !unjoined {
			unjoined = true
			c.logger.Warn("not joined; still trying", "reason", status.Reason)
		} else if status.Joined && unjoined {
			unjoined = false
			c.logger.Info("joined", "peers", len(status.Table))
		}
	})
}

func (c *Coordinator) every(first, interval time.Duration, work func()) {
	timer := c.clock.Timer(first)
	c.running.Go(func() {
		defer timer.Stop()
		for {
			select {
			case <-timer.C:
				timer.Reset(interval)
				work()
			case <-c.life.Done():
				return
			}
		}
	})
}

func (c *Coordinator) syncSoon() {
	select {
	case c.unsynced <- struct{}{}:
	default:
	}
}

// keepSyncing syncs the datastore soon after each first unsynced write. It goes by
// real time, as a crash does.
func (c *Coordinator) keepSyncing() {
	for c.datastore != nil {
		select {
		case <-c.unsynced:
		case <-c.life.Done():
			return
		}
		select {
		case <-time.After(syncDelay):
		case <-c.life.Done():
			return
		}
		if err := c.store.Sync(c.life); err != nil {
			c.storeFailed(err)
			c.syncSoon()
		}
	}
}

func (c *Coordinator) syncLastWrites() error {
	if c.datastore == nil {
		return nil
	}
	return c.store.Sync(context.Background())
}

// saveTable never replaces a saved table with an empty one.
func (c *Coordinator) saveTable(peers []*kadt.Peer) error {
	if c.datastore == nil || len(peers) == 0 {
		return nil
	}
	if err := c.store.SaveTable(context.Background(), peers); err != nil {
		return fmt.Errorf("saving the routing table: %w", err)
	}
	return nil
}

// storeFailure is the datastore's last error.
type storeFailure struct {
	at  kadt.Time
	err error
}

// storeFailed reports an error that no caller will see, if there is one.
func (c *Coordinator) storeFailed(err error) {
	if err == nil || c.life.Err() != nil {
		return
	}
	now, quiet := c.wallTime(), c.quietUntil.Load()
	c.storeFailure.Store(&storeFailure{now, err})
	if int64(now) >= quiet && c.quietUntil.CompareAndSwap(quiet, int64(now.Add(complaintInterval))) {
		c.logger.Error("the datastore is failing", "error", err)
	}
}

// damaged counts a corrupt entry once, and names the first few.
func (c *Coordinator) damaged(path string) {
	const named = 10
	if _, known := c.damagedPaths.LoadOrStore(path, struct{}{}); !known && c.damagedCount.Add(1) <= named {
		c.logger.Warn("skipping a corrupt datastore entry", "key", fmt.Sprintf("%q", path))
	}
}
