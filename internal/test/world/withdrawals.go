package world

import (
	"errors"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/baddisk"
	"github.com/kadenza-dht/kadenza/kadt"
)

// presence is what one provider has said of one key.
type presence struct {
	// calls are those that have announced or withdrawn it, and last is the last of them.
	calls []*call
	last  *call
	// first is when it was first announced, or never.
	first time.Duration
	// withdrawn says that the last call is a withdrawal, which the node has stored. firm says that it is one which the node
	// must carry out.
	withdrawn, firm bool
	// had lists the servers that had the record when it was withdrawn, and letGo those of them that have been seen without it since.
	had, letGo []*member
}

func (w *world) presenceOf(key string, provider *member) *presence {
	r := renewal{key, provider}
	if w.presences[r] == nil {
		w.presences[r] = &presence{first: never}
	}
	return w.presences[r]
}

func (p *presence) announce(c *call) {
	*p = presence{last: c, calls: append(p.calls, c), first: min(p.first, c.began)}
}

func (c *call) withdraws() bool { return c.Do == Withdraw || c.Do == StopProviding }

// overtaken reports whether a call's node has said the opposite of one of its keys since.
func (w *world) overtaken(c *call) bool {
	return slices.ContainsFunc(c.Keys, func(key string) bool {
		p := w.presences[renewal{key, c.caller}]
		return p != nil && slices.Contains(p.calls, c) && slices.ContainsFunc(p.calls, func(other *call) bool {
			return other.withdraws() != c.withdraws() && (other.began >= c.began || !other.Returned || other.ended() > c.began)
		})
	})
}

func (w *world) prepareWithdrawal(c *call) {
	for _, key := range c.Keys {
		_, kept := c.caller.keeps[key]
		p := w.presenceOf(key, c.caller)
		*p = presence{last: c, calls: append(p.calls, c), first: p.first, firm: kept || c.Do == Withdraw}
		p.had = w.where(func(m *member) bool { return m != c.caller && w.provides(m, key, c.caller.peer.ID()) })
	}
}

// recordWithdrawal takes a call that has returned. Only a failure of the node's own store keeps it from counting.
func (w *world) recordWithdrawal(c *call) {
	for _, key := range c.Keys {
		p := w.presenceOf(key, c.caller)
		stored := c.Err == nil || (c.caller.up() && w.stage.Kept(c.Node, key) == nil && !errors.Is(c.Err, baddisk.ErrFull))
		keptAgain := slices.ContainsFunc(p.calls[slices.Index(p.calls, c):], func(later *call) bool { return later.Do == StartProviding })
		// A node that has stopped meanwhile may still keep the key, but owes nothing for it.
		if !keptAgain && (stored || !c.caller.up()) {
			w.stopKeeping(c.caller, key)
		}
		if stored && p.last == c {
			p.withdrawn = true
		}
	}
}

// forWithdrawn visits the records that their providers have withdrawn.
func (w *world) forWithdrawn(visit func(key string, provider *member, p *presence)) {
	for _, key := range w.announced {
		for _, m := range w.members {
			if p := w.presences[renewal{key, m}]; p != nil && p.withdrawn && p.firm {
				visit(key, m, p)
			}
		}
	}
}

func (w *world) checkStayWithdrawn() {
	w.forWithdrawn(func(key string, provider *member, p *presence) {
		for _, server := range p.had {
			switch has := w.provides(server, key, provider.peer.ID()); {
			case !server.up() || !server.ours():
			case slices.Contains(p.letGo, server) && !w.excuse(providersClock, w.drift > 0):
				w.check(staysGone, server, !has, "it lists %v again, after %v", provider, p.last)
			case !has && server.crashed < p.last.began:
				p.letGo = append(p.letGo, server)
			}
		}
	})
}

func (w *world) checkAllWithdrawn() {
	w.forWithdrawn(func(key string, provider *member, p *presence) {
		if !provider.mayCall() || w.now < p.last.began+w.settle() || w.excuse(providersClock, w.drift > 0) {
			return
		}
		for _, server := range w.where(func(m *member) bool { return m.dialable() && m != provider }) {
			has := w.provides(server, key, provider.peer.ID())
			switch {
			case has && w.excuse(cannotShorten, !server.ours()):
			case has && w.excuse(lostLedger, max(provider.crashed, provider.fullDisk, server.moved) >= p.first):
			default:
				w.check(allWithdrawn, provider, !has, "%v still has the record of %v", server, p.last)
			}
		}
	})
}

// checkWithdrawal takes a call in a whole swarm.
func (w *world) checkWithdrawal(c *call) {
	if c.Err != nil {
		live := w.where(func(m *member) bool { return m.dialable() && m != c.caller && m.ours() })
		gone := w.where(func(m *member) bool { return !m.client && !m.dialable() })
		outvoted := errors.Is(c.Err, kadt.ErrNotStored) && len(gone) > 0 && 2*len(live) <= min(w.Config.BucketSize, len(w.closest(c.Keys[0], c.caller))+len(gone))
		unable := w.mixed && errors.Is(c.Err, kadt.ErrCannotWithdraw)
		w.check(withdraws, c.caller, w.excuse(cannotShorten, unable) || w.excuse(silentHolders, outvoted), "%v fails", c)
		return
	}
	for _, key := range c.Keys {
		holders := slices.DeleteFunc(w.closest(key, c.caller), func(m *member) bool { return !m.ours() || !w.provides(m, key, c.caller.peer.ID()) })
		w.check(withdraws, c.caller, len(holders) == 0, "after %v, %v have it", c, holders)
	}
}
