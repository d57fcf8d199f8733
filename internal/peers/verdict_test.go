package peers

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

func newBook() *Book { return newCache(kadt.Private("/test"), nil).book }

type request struct {
	Attempt
	message *kadt.Message
}

func (b *Book) ask(p *kadt.Peer) request {
	return request{Attempt{Peer: p, Sent: b.Link.Moment(), Telling: true}, &kadt.Message{Type: kadt.FindNode}}
}

// settle gives a request its outcome, and returns the questions that the link asks then.
func (b *Book) settle(at kadt.Time, q request, kind kadt.EventKind, cause kadt.Cause) []request {
	r, ev := b.Hold(q.Peer.Key()), kadt.Event{Kind: kind, Cause: cause, Peer: q.Peer, Request: q.message}
	b.Judge(at, r, &ev, &q.Attempt)
	b.Release(r)
	return b.step(at, ev)
}

func (b *Book) witnesses(at kadt.Time) []request { return b.step(at, kadt.Event{Kind: kadt.Tick}) }

func (b *Book) step(at kadt.Time, ev kadt.Event) (asked []request) {
	for _, cmd := range b.Link.Step(at, ev, nil) {
		q := b.ask(cmd.Peer)
		q.message = cmd.Request
		asked = append(asked, q)
	}
	return asked
}

func TestASilenceIsThePeersFaultOnlyOnceALaterRequestHasBeenAnswered(t *testing.T) {
	b, silent, other := newBook(), kadtest.Peer(1), kadtest.Peer(2)
	lost, earlier := b.ask(silent), b.ask(other)
	b.settle(now, lost, kadt.Failed, kadt.Unreachable)
	b.settle(now, earlier, kadt.Replied, 0)
	require.Equal(t, Suspect, b.Health(now, silent))
	require.Equal(t, Undecided, b.Verdict(silent))

	require.Empty(t, b.witnesses(now), "other traffic may settle it")
	b.settle(now.Add(Grace), b.witnesses(now.Add(Grace))[0], kadt.Replied, 0)
	require.Equal(t, Dead, b.Health(now.Add(Grace), silent))
	require.Equal(t, TheirFault, b.Verdict(silent))
}

func TestNothingThatFailedInAnOutageIsHeldAgainstAPeer(t *testing.T) {
	b, all := newBook(), peers(12)
	b.Link.Witnesses = func(n int) []*kadt.Peer { return all[:n] }
	b.settle(now, b.ask(all[0]), kadt.Replied, 0)
	straggler := b.ask(all[10])
	for _, p := range all[1:10] {
		b.settle(now, b.ask(p), kadt.Failed, kadt.Unreachable)
	}
	now := now.Add(checkDelay)
	witnesses := b.witnesses(now)
	require.Len(t, witnesses, 1)
	for _, witness := range b.settle(now, witnesses[0], kadt.Failed, kadt.Unreachable) {
		require.Equal(t, LinkDoubtful, b.Link.State())
		b.settle(now, witness, kadt.Failed, kadt.Unreachable)
	}
	require.Equal(t, LinkDown, b.Link.State())

	later := now.Add(time.Second)
	b.settle(later, b.witnesses(later)[0], kadt.Replied, 0)
	b.settle(later, straggler, kadt.Failed, kadt.TimedOut)
	b.settle(later, b.ask(all[0]), kadt.Replied, 0)
	require.Equal(t, LinkUp, b.Link.State())
	for _, p := range all {
		require.Equal(t, Healthy, b.Health(later, p))
	}
}

func TestOurOwnLimitsAndALostRequestAmongAnsweredOnesKillNobody(t *testing.T) {
	b, p := newBook(), kadtest.Peer(1)
	b.Observe(now, new(kadt.NewConnected(p, true)))
	b.Cache.fail(p, kadt.Limited)
	b.Cache.fail(p, kadt.Aborted)
	lost := b.ask(p)
	b.settle(now, b.ask(p), kadt.Replied, 0)
	b.settle(now, lost, kadt.Failed, kadt.TimedOut)
	require.Equal(t, Healthy, b.Health(now, p))
}

func TestTheTroubleOfOnlySoManyPeersIsRemembered(t *testing.T) {
	b := newCache(kadt.Private("/test"), func(c *kadt.Config) { c.CacheEntries = 0 }).book
	all := peers(3 * minTroubled)
	for _, p := range all {
		b.settle(now, b.ask(p), kadt.Failed, kadt.Unreachable)
	}
	require.Equal(t, []int{minTroubled, minTroubled, 0}, []int{b.records.Len(), len(b.suspects), b.Tracked()})
	require.Equal(t, Healthy, b.Health(now, all[0]))
	require.Equal(t, Suspect, b.Health(now, all[len(all)-1]))
}
