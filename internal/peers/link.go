package peers

import (
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// forWitness is the purpose of a question that only shows whether our link is up.
	forWitness = "witness"
	// After checkSilence peers in a row have fallen silent a witness is asked, and after
	// doubtSilence calls wait for it. Where 15% of peers are dead, chance often does the first and
	// hardly ever the second.
	checkSilence, doubtSilence = 3, 10
	// checkDelay lets the requests that replace silent ones make a witness needless.
	checkDelay = 500 * time.Millisecond
	// A round after the first has witnessesPerRound, and maxWitnesses are out at most.
	witnessesPerRound, maxWitnesses = 4, 16
	// While the link is down, the gaps between rounds grow to maxWitnessGap.
	maxWitnessGap = 8 * time.Second
	// proofLifetime is how long a reply lets us count on the link.
	proofLifetime = time.Second
)

// Moment orders the sends and silences of a node, also those that happen at one time.
type Moment uint64

// LinkState is what a node makes of its own connection to the network.
type LinkState uint8

// Any answer leads back to LinkUp.
const (
	LinkUp       LinkState = iota
	LinkDoubtful           // many peers in a row are silent, or a witness is
	LinkDown               // two rounds of witnesses have failed, or all that there were
)

// Link tells an outage of ours from dead peers. Silence alone cannot, so it asks a witness: the
// peer that last answered in time. If that is silent too, it asks peers of the table, round after round
// until somebody answers. All that failed meanwhile was our own fault.
type Link struct {
	// Witnesses, if set, returns up to n peers that are likely to be alive.
	Witnesses func(n int) []*kadt.Peer
	key       string
	// doubtAt is doubtSilence, unless a caller has chosen another limit.
	doubtAt int

	state LinkState
	// changes counts those of the state, and outages the times that an answer has ended one.
	changes, outages int

	// clock is the last moment that has been given out. proven is that of the latest send which
	// has been answered, and restored that of the last outage's end.
	clock, proven, restored Moment
	// replier is the last peer that has answered in time.
	replier    *kadt.Peer
	lastAnswer kadt.Time
	// checks counts those that have ended, and is the tag index of the present one's questions.
	checks int
	linkCheck
}

// linkCheck is what has happened since the last answer.
type linkCheck struct {
	silences int
	// wanted says that a first witness is to be asked, at the time due.
	wanted bool
	due    kadt.Time
	// replierSilent says that the last peer to answer has fallen silent itself.
	replierSilent bool
	// rounds counts those of witnesses, and asking the witnesses that have no outcome yet.
	rounds, asking int
	// silentWitnesses counts the times that one has been overdue or has failed.
	silentWitnesses int
	// hurried says that the next round is not to wait for the last, nor for the gate.
	hurried bool
	gate    backoff.Gate
}

// NewLink returns a link that is up, and whose witnesses are asked for the neighbours of key. It
// is doubted after so many silent peers.
func NewLink(key string, silences int) *Link {
	return &Link{key: key, doubtAt: silences}
}

// State returns the present one.
func (l *Link) State() LinkState { return l.state }

// Changes goes up whenever the state changes.
func (l *Link) Changes() int { return l.changes }

// Outages counts those that have ended.
func (l *Link) Outages() int { return l.outages }

// Moment returns a new one.
func (l *Link) Moment() Moment {
	l.clock++
	return l.clock
}

// Interrupted reports whether an outage has ended since a moment.
func (l *Link) Interrupted(since Moment) bool { return since < l.restored }

// Fresh reports whether somebody has answered just now.
func (l *Link) Fresh(now kadt.Time) bool { return l.answeredWithin(now, proofLifetime) }

func (l *Link) answeredWithin(now kadt.Time, d time.Duration) bool {
	return l.state == LinkUp && l.proven != 0 && now.Sub(l.lastAnswer) < d
}

// Prove has a witness asked at some time, unless somebody answers before.
func (l *Link) Prove(at kadt.Time) {
	if !l.wanted || at < l.due {
		l.wanted, l.due = true, at
	}
}

// Checking reports whether witnesses have been asked, and nobody has answered since.
func (l *Link) Checking() bool { return l.rounds > 0 }

// Hurry has more witnesses asked now, if any have been. Those that are out may be hanging.
func (l *Link) Hurry() { l.hurried = l.Checking() }

// Note takes the outcome or the delay of a request that went out at a moment. With news, a
// silence counts as one more peer's.
func (l *Link) Note(now kadt.Time, ev *kadt.Event, sent Moment, news bool) {
	if answered(ev) {
		l.answered(now, ev, sent)
		return
	}
	if !silent(ev) || !news {
		return
	}
	if l.replier != nil && l.replier.Key() == ev.Peer.Key() {
		l.replierSilent = true
	}
	l.silences++
	switch {
	case l.silences >= l.doubtAt:
		l.Prove(now)
		l.become(max(l.state, LinkDoubtful))
	case l.silences >= checkSilence && l.Witnesses != nil:
		l.Prove(now.Add(checkDelay))
	}
}

// answered reports whether a peer has responded to a request. A refusal is a response too, but a
// bare connection may be an old one.
func answered(ev *kadt.Event) bool {
	refusal := ev.Cause == kadt.Refused || ev.Cause == kadt.Malformed || ev.Cause == kadt.NotServer
	return ev.Request != nil && (ev.Kind == kadt.Replied || (ev.Kind == kadt.Failed && refusal))
}

// silent reports whether a request is overdue or has failed, and nothing says why.
func silent(ev *kadt.Event) bool {
	unexplained := ev.Cause == kadt.Unreachable || ev.Cause == kadt.TimedOut
	return ev.Request != nil && ev.Kind != kadt.Replied && unexplained
}

func (l *Link) answered(now kadt.Time, ev *kadt.Event, sent Moment) {
	// One witness may be slow like any peer, unless all before it were silent too.
	if l.state == LinkDown || l.silentWitnesses > 1 || (l.silentWitnesses == 1 && l.silences >= min(l.doubtAt, checkSilence)) {
		l.outages, l.restored = l.outages+1, l.Moment()
	}
	if l.Checking() {
		l.checks++
	}
	if !ev.Late || l.replier == nil || l.replierSilent {
		l.replier = ev.Peer
	}
	l.lastAnswer, l.proven = now, max(l.proven, sent)
	l.linkCheck = linkCheck{}
	l.become(LinkUp)
}

func (l *Link) witnessFailed(now kadt.Time, ev *kadt.Event) {
	l.silentWitnesses++
	l.become(max(l.state, LinkDoubtful))
	if ev.Kind == kadt.Failed {
		l.asking--
	}
	if l.asking == 0 && l.rounds > 1 {
		l.giveUp(now)
	}
}

// giveUp ends a round in which nobody has answered.
func (l *Link) giveUp(now kadt.Time) {
	l.gate.Pass(now, backoff.Policy{First: time.Second, Most: maxWitnessGap})
	l.become(LinkDown)
}

func (l *Link) become(state LinkState) {
	if l.state != state {
		l.state = state
		l.changes++
	}
}

func (l *Link) tag() kadt.Tag { return kadt.Tag{Purpose: forWitness, Index: l.checks} }

// Step implements [kadt.Machine]. An event about a witness must have been noted first.
func (l *Link) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if l.asking > 0 && ev.Tag() == l.tag() && !ev.KnownDead() {
		l.witnessFailed(now, &ev) // an answer would have ended the check
	}
	if due, _ := l.Deadline(); now < due {
		return out
	}
	var witnesses []*kadt.Peer
	switch {
	case l.rounds == 0 && l.replier != nil && (!l.replierSilent || l.Witnesses == nil):
		witnesses = append(witnesses, l.replier)
	case l.Witnesses != nil:
		witnesses = l.Witnesses(min(witnessesPerRound, maxWitnesses-l.asking))
	}
	l.rounds++
	l.asking, l.hurried = l.asking+len(witnesses), false
	if l.asking == 0 {
		l.giveUp(now)
	}
	question := &kadt.Message{Type: kadt.FindNode, Key: l.key, Tag: l.tag()}
	for _, p := range witnesses {
		out = append(out, kadt.NewSend(p, question))
	}
	return out
}

// Deadline implements [kadt.Machine].
func (l *Link) Deadline() (kadt.Time, bool) {
	// The first witness may have died like any other peer, so the second round follows at once.
	secondDue := l.rounds == 1 && l.silentWitnesses > 0
	switch {
	case !l.wanted:
		return kadt.Never.Due()
	case l.rounds == 0:
		return l.due, true
	case (secondDue || l.hurried) && l.asking < maxWitnesses:
		return 0, true
	case l.asking > 0:
		return kadt.Never.Due()
	default:
		return l.gate.Opens(), true
	}
}
