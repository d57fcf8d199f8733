package routing

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxContacts bounds the bootstrap peers of one round.
	maxContacts = 64
	// Rounds that reach nobody are retried after minRetry, doubling to maxRetry.
	minRetry = time.Second
	maxRetry = time.Minute
	// maxNamed bounds the bootstrap peers that an explanation names.
	maxNamed = 8
)

// Bootstrap joins the swarm. It asks all bootstrap peers at once, and looks up
// our own ID through the first that answers, or through any server that has
// found its way into the table.
//
// Once joined it still asks them every refresh interval. One that answers
// after a silence may be on the far side of a split that has healed, so we
// join through it again. The same goes for the peers that the table has lost (lost.go).
type Bootstrap struct {
	table    *Table
	rng      *rand.Rand
	question *kadt.Message

	contacts []contact
	// trouble is what went wrong in supplying them, if anything.
	trouble string
	// presumed says that the node was restored as joined, so that the first
	// contacts are no news.
	presumed bool
	// supplying is set while we wait for the list, and outstanding counts the
	// contacts that we then wait for.
	supplying   bool
	outstanding int
	// lastRound is when the last round ended, and fruitless counts those in a row that reached
	// nobody, besides the first.
	lastRound, nextRound kadt.Time
	fruitless            int

	// looking is set while our lookup runs. via is where to start the next.
	looking bool
	via     []*kadt.Peer
	// joins counts the lookups that succeeded, and nextLookup paces the others.
	joins      int
	nextLookup kadt.Time
}

type contact struct {
	peer *kadt.Peer
	// answered is the outcome of the last request, and problem explains a failure.
	answered bool
	problem  string
}

// NewBootstrap returns the machine that joins. Its first round is due at once.
func NewBootstrap(now kadt.Time, table *Table, rng *rand.Rand) *Bootstrap {
	return &Bootstrap{table: table, rng: rng, question: table.findSelf(forBootstrap), nextRound: now}
}

// Joins counts the times that the node has joined: once at first, and again
// whenever a bootstrap peer has come back.
func (b *Bootstrap) Joins() int { return b.joins }

// Vouched reports whether we have joined through a bootstrap peer, or have none.
func (b *Bootstrap) Vouched() bool {
	return b.joins > 0 && !b.looking && !b.supplying && !b.Adrift()
}

// Busy reports whether a round or a lookup is under way.
func (b *Bootstrap) Busy() bool { return b.supplying || b.outstanding > 0 || b.looking }

// Explain says what became of the bootstrap peers.
func (b *Bootstrap) Explain() string {
	var lines []string
	if b.trouble != "" {
		lines = append(lines, b.trouble)
	} else if len(b.contacts) == 0 {
		return "there are no bootstrap peers"
	}
	for _, c := range b.contacts[:min(len(b.contacts), maxNamed)] {
		lines = append(lines, fmt.Sprintf("bootstrap peer %s: %s", c.peer, c.problem))
	}
	if more := len(b.contacts) - maxNamed; more > 0 {
		lines = append(lines, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(lines, "; ")
}

// Step implements [kadt.Machine].
func (b *Bootstrap) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch ev.Kind {
	case kadt.Rejoin:
		b.nextRound = min(b.nextRound, max(now, b.lastRound.Add(minRetry)))
	case kadt.Skipped:
		if !b.Adrift() {
			b.nextRound = now.Add(b.table.cfg.RefreshInterval)
		}
		if b.anchored() {
			b.table.lost.since = now
		}
	case kadt.Supplied:
		b.trouble = ev.Detail
		out = b.contact(now, ev.Peers, out)
	case kadt.Replied, kadt.Failed:
		if isAbout(&ev, forLost) {
			b.found(ev)
		}
		b.outcome(now, ev)
	case kadt.Finished:
		b.looking = false
		if len(ev.Result.Peers) > 0 && b.table.Live() > 0 {
			b.joins++
		} else {
			b.nextLookup = now.Add(b.retryGap())
		}
	case kadt.Restored:
		if ev.KnownAlive() && b.table.Live() > 0 {
			b.joins++
			b.presumed = true
		}
	default:
	}
	if now >= b.roundTime() {
		b.supplying = true
		out = append(out, kadt.Command{Kind: kadt.Supply})
	}
	if now >= b.lostTime() {
		out = b.askLost(now, out)
	}
	if now >= b.lookupTime() {
		task := &kadt.Task{Target: b.table.self, Via: b.via, Timeout: b.table.cfg.RefreshTimeout}
		b.looking, b.via = true, nil
		out = append(out, kadt.Command{Kind: kadt.Run, Task: task})
	}
	return out
}

// Deadline implements [kadt.Machine].
func (b *Bootstrap) Deadline() (kadt.Time, bool) {
	return min(b.roundTime(), b.lostTime(), b.lookupTime()).Due()
}

func (b *Bootstrap) roundTime() kadt.Time {
	switch {
	case b.supplying || b.outstanding > 0:
		return kadt.Never
	case b.table.Live() == 0:
		return min(b.nextRound, b.lastRound.Add(b.retryGap()))
	default:
		return b.nextRound
	}
}

func (b *Bootstrap) retryGap() time.Duration {
	return backoff.Policy{First: minRetry, Most: maxRetry}.Gap(b.fruitless)
}

func (b *Bootstrap) lookupTime() kadt.Time {
	switch {
	case b.looking:
		return kadt.Never
	case b.via != nil:
		return 0
	case b.joins == 0 && b.table.Live() > 0:
		return b.nextLookup
	default:
		return kadt.Never
	}
}

// contact starts a round with the peers that were supplied.
func (b *Bootstrap) contact(now kadt.Time, peers []*kadt.Peer, out []kadt.Command) []kadt.Command {
	if !b.supplying {
		return out
	}
	if len(peers) > maxContacts {
		peers = slices.Clone(peers)
		b.rng.Shuffle(len(peers), func(i, j int) { peers[i], peers[j] = peers[j], peers[i] })
	}
	before := b.contacts
	b.supplying, b.contacts = false, nil
	for _, p := range peers {
		if i := indexOf(b.contacts, p); i >= 0 {
			b.contacts[i].peer = b.contacts[i].peer.Merge(p)
		} else if p.Key() != b.table.self.Key && len(b.contacts) < maxContacts {
			c := contact{answered: b.presumed, problem: "no answer yet"}
			if i := indexOf(before, p); i >= 0 {
				c = before[i]
			}
			c.peer = p
			b.contacts = append(b.contacts, c)
		}
	}
	b.presumed = b.presumed && len(b.contacts) == 0
	for _, c := range b.contacts {
		out = append(out, kadt.NewSend(c.peer, b.question).WithoutBackoff())
	}
	b.outstanding = len(b.contacts)
	if b.outstanding == 0 {
		b.endRound(now)
	}
	return out
}

func indexOf(contacts []contact, p *kadt.Peer) int {
	return slices.IndexFunc(contacts, func(c contact) bool { return c.peer.Key() == p.Key() })
}

func (b *Bootstrap) outcome(now kadt.Time, ev kadt.Event) {
	if !isAbout(&ev, forBootstrap) || b.outstanding == 0 {
		return
	}
	if i := indexOf(b.contacts, ev.Peer); i >= 0 {
		c := &b.contacts[i]
		if ev.Kind == kadt.Failed {
			c.answered, c.problem = false, ev.Failure()
		} else {
			if !c.answered || b.table.Live() == 0 {
				b.joinThrough(ev)
			}
			c.answered, c.problem = true, "answered, but neither it nor its referrals may enter the table"
		}
	}
	b.outstanding--
	if b.outstanding == 0 {
		b.endRound(now)
	}
}

// joinThrough notes where the next lookup starts. It leaves out the table,
// whose peers would draw the lookup back to our own side of a split.
func (b *Bootstrap) joinThrough(ev kadt.Event) {
	if len(b.via) < kadt.MaxCloser {
		b.via = append(b.via, ev.Peer)
		b.via = append(b.via, ev.Reply.Closer[:min(len(ev.Reply.Closer), b.table.cfg.BucketSize)]...)
	}
}

func (b *Bootstrap) endRound(now kadt.Time) {
	if b.table.Live() > 0 {
		b.fruitless = 0
	} else if b.lastRound != 0 {
		b.fruitless++
	}
	b.lastRound, b.nextRound = now, now.Add(jitter(b.rng, b.table.cfg.RefreshInterval))
}
