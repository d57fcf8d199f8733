package world

import (
	"errors"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

func (w *world) mayRest(m *member) bool {
	return m.client && !w.Config.AlwaysRefresh && !w.Config.OneHop
}

func (w *world) checkPaused(m *member, status Status) {
	if !m.has(sim.Pause) || !m.ours() {
		return
	}
	w.check(pausedSilent, m, status.Sent == m.sent && !status.Joined, "it has sent %d requests, and says that it has joined: %v", status.Sent-m.sent, status.Joined)
	if _, onHosts := w.stage.(*Hosts); onHosts && !m.sought {
		w.check(pausedAlone, m, status.Opened == 0, "it has %d", status.Opened)
	}
}

// checkPausedCall takes a call that a paused node has made. Its own store may have refused it first.
func (w *world) checkPausedCall(c *call) {
	local := slices.Contains([]string{StartProviding, StopProviding, StartRepublishing, StopRepublishing}, c.Do)
	stillPaused := c.caller.has(sim.Pause) && c.faults == w.faults
	ownStore := c.caller.has(sim.FullDisk, sim.SlowDisk) || errors.Is(c.Err, kadt.ErrStale)
	// FindPeer needs no network for a peer that is connected.
	if !local && stillPaused && !ownStore && (c.Do != FindPeer || c.Err != nil) {
		w.check(pausedSilent, c.caller, errors.Is(c.Err, kadt.ErrPaused), "%v returns %v", c, c.Err)
	}
}

// resting returns the requests so far of each client that must be at rest.
func (w *world) resting() map[*member]int {
	sent := map[*member]int{}
	for _, m := range w.where(func(m *member) bool {
		return m.mayCall() && w.mayRest(m) && !m.kept && !w.excuse(watchesCost, m.watched)
	}) {
		if w.now >= max(m.called, m.started)+w.Config.RefreshInterval {
			sent[m] = w.stage.Status(m.number).Sent
		}
	}
	return sent
}

// checkRest takes a pause that began in a whole swarm without calls.
func (w *world) checkRest(pause time.Duration, before map[*member]int) {
	if pause < w.Config.RefreshInterval || w.underAttack() || w.excuse(disjointPaths, w.Config.Paths > 1) || w.excuse(strangers, !w.heldTogether()) {
		return
	}
	for _, m := range w.members {
		if earlier, rests := before[m]; rests && len(w.closest("", m)) > 0 {
			sent := w.stage.Status(m.number).Sent - earlier
			w.check(restCost, m, sent <= 30*(int(pause/w.Config.RefreshInterval)+1), "it has sent %d requests in %v", sent, pause)
		}
	}
}
