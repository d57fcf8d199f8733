package world

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

const (
	// joinGap is the time between two nodes that arrive together.
	joinGap = 50 * time.Millisecond
	// startTime is how long a new swarm takes to be whole.
	startTime = 2 * time.Minute
)

// Breach is a promise that a world has broken.
type Breach struct {
	Promise Promise
	// How says what happened instead, and History all that led to it.
	How, History string
	// Node is the one to look at. Op is its core's number for the call, or zero.
	Node int
	Op   kadt.OpID
}

func (b *Breach) Error() string {
	return fmt.Sprintf("%s\nBroken: %s\n%s", b.History, b.Promise, b.How)
}

// world is a plan that is being played.
type world struct {
	*Plan
	history
	stage   Stage
	tally   *Tally
	now     time.Duration
	members []*member
	byID    map[peer.ID]*member
	// open has the calls that have not been checked yet.
	open    []*call
	watches []*watch
	// found has the connections that FindPeer has made, and that no trouble has had a chance to break.
	found [][2]*member

	// wholeAt is when the swarm must be whole, and soundAt when it would be if no server had died.
	wholeAt, soundAt time.Duration
	// deaths has the time of each server's.
	deaths []time.Duration
	// departed is when an address that servers may have passed on last stopped working.
	departed time.Duration
	// faults counts those that have struck, and drift adds up all that has moved a clock.
	faults int
	drift  time.Duration
	// mixed says that some server has run another program than today's Kadenza.
	mixed bool

	log    []string
	breach *Breach
}

// Play plays a plan up to its end or its first breach, and adds to a tally.
func Play(p *Plan, stage Stage, tally *Tally) *Breach {
	w := &world{Plan: p, stage: stage, tally: tally, byID: map[peer.ID]*member{}, departed: longAgo}
	w.writes, w.renewed = map[string][]*write{}, map[renewal]time.Duration{}
	w.presences = map[renewal]*presence{}
	w.start()
	for i := 0; i < len(p.Steps) && w.breach == nil; i++ {
		w.play(&p.Steps[i])
	}
	w.finishCalls()
	tally.Add(&Tally{Worlds: 1, Longest: w.now, Largest: len(w.members)})
	return w.breach
}

func (w *world) start() {
	for range w.stage.Backdrop() {
		w.enrol(&member{backdrop: true})
	}
	if w.Attack.Kind != "" {
		w.tally.Struck[w.Attack.Kind]++
	}
	w.wholeAt, w.soundAt = never, never
	random := rand.New(rand.NewPCG(w.Seed, 1))
	for i := range w.Servers + w.Clients {
		w.add(i >= w.Servers, random)
	}
	w.wholeAt, w.soundAt = w.now+startTime, w.now+startTime
	if w.excuse(crampedStart, w.Connections > 0 && w.Connections < 20 && w.Traits[sim.NAT] > 0) {
		w.disturb(sim.NAT, w.now)
	}
	if w.Seed%4 != 0 { // or else the first calls meet a swarm that is still forming
		w.pause(startTime)
	}
}

func (w *world) enrol(m *member) {
	m.number, m.started, m.cutOff = len(w.members), w.now, never
	m.stopped, m.crashed, m.wiped, m.thawed = longAgo, longAgo, longAgo, longAgo
	m.moved, m.fullDisk = longAgo, longAgo
	m.knows, m.holds, m.keeps = map[*member]*kadt.Peer{}, map[string][]*write{}, map[string]time.Duration{}
	w.members = append(w.members, m)
	w.noteAddresses(m)
	w.byID[m.peer.ID()] = m
}

// add starts a node. If all bootstrap peers are down, its operator names another server too.
func (w *world) add(client bool, random *rand.Rand) {
	m := &member{client: client, bootstrap: slices.Clone(w.bootstrappers())}
	if servers := w.where((*member).dialable); len(servers) > 0 && !slices.ContainsFunc(m.bootstrap, (*member).dialable) {
		m.bootstrap = append(m.bootstrap, servers[random.IntN(len(servers))])
	}
	w.stage.Add(client, numbers(m.bootstrap))
	w.enrol(m)
	w.say("%v starts at %.4s, client: %v, through %v", m, m.peer.Key(), client, m.bootstrap)
	for _, kind := range Faults() {
		fault := sim.Fault{Kind: kind}
		if kind == sim.ClockLeap {
			fault.By = leap(random)
		}
		if random.Float64() < w.Traits[kind] && w.mayStrike(kind, m) && (kind != sim.NAT || len(m.bootstrap) > 0) {
			w.strike(fault, []*member{m})
			if kind == sim.NAT {
				w.departed = w.now
			}
		}
	}
	w.noteCutOff()
	w.pass(joinGap)
}

func (w *world) bootstrappers() []*member {
	if w.Attack.Kind != "" {
		return w.members[:4]
	}
	return w.members[:min(w.Bootstrappers, len(w.members))]
}

func (w *world) play(s *Step) {
	w.pause(s.After)
	random := rand.New(rand.NewPCG(s.Seed, 2))
	switch {
	case w.breach != nil:
	case s.Do == Calm:
		w.calm(random)
	case s.Do == sim.Grow:
		w.grow(s.Count, random)
	case slices.Contains(Faults(), s.Do):
		w.fault(s, random)
	default:
		for _, caller := range sample(w.where((*member).mayCall), s.Callers, random) {
			w.call(s, caller, random)
		}
	}
}

func sample(members []*member, n int, random *rand.Rand) []*member {
	random.Shuffle(len(members), func(i, j int) { members[i], members[j] = members[j], members[i] })
	return members[:min(n, len(members))]
}

// pause lets time pass without a step, and then looks at the swarm.
func (w *world) pause(d time.Duration) {
	idle, requests := w.isWhole() && len(w.open) == 0, w.stage.Requests()
	var resting map[*member]int
	if idle && d >= w.Config.RefreshInterval {
		resting = w.resting()
	}
	w.pass(d)
	w.checkCost(d, w.stage.Requests()-requests, idle)
	w.checkRest(d, resting)
	w.inspect()
}

// pass lets time pass. It stops wherever a fault ends, and often while a call is open.
func (w *world) pass(d time.Duration) {
	for end := w.now + d; w.now < end && w.breach == nil; {
		next := end
		for _, m := range w.members {
			for _, t := range m.troubles {
				next = min(next, t.until)
			}
		}
		for _, c := range w.open {
			next = min(next, w.now+max(w.RoundTrip, (w.now-c.began)/4))
		}
		w.stage.Advance(next - w.now)
		w.now = next
		w.endTroubles()
		w.checkReturned()
		w.checkChanges()
		if err := w.stage.Err(); err != nil {
			w.check(contracts, w.members[0], false, "%v", err)
		}
	}
	w.tally.Tested[contracts]++
}

// finishCalls lets the open calls return. One that takes too long is a breach.
func (w *world) finishCalls() {
	for len(w.open) > 0 && w.breach == nil {
		w.pass(max(w.RoundTrip, (w.now-w.open[0].began)/4))
	}
}

// say adds a line to the history.
func (w *world) say(format string, args ...any) {
	w.log = append(w.log, fmt.Sprintf("%14v  ", w.now.Round(100*time.Microsecond))+fmt.Sprintf(format, args...))
}

// check tests a promise. If that is broken, the rest says how.
func (w *world) check(p Promise, m *member, kept bool, format string, args ...any) {
	w.tally.Tested[p]++
	if !kept && w.breach == nil {
		how := fmt.Sprintf("at %v, %v: ", w.now, m) + fmt.Sprintf(format, args...)
		w.breach = &Breach{Promise: p, How: how, History: strings.Join(w.log, "\n"), Node: m.number}
	}
}

// excuse returns whether it applies, and counts that.
func (w *world) excuse(e Excuse, applies bool) bool {
	if applies {
		w.tally.Excused[e]++
	}
	return applies
}
