package sends

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/flat"
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

// guestIdle is how long a guest must have been silent to count as idle.
const guestIdle = 10 * time.Second

// guests keeps the connections that others have opened within the host's limit, which would otherwise
// turn each newcomer away. Above three quarters of it the idle go, and above seven eighths any.
type guests struct {
	limit int
	all   []*guest
	// byPrint is by the fingerprint of the peer.
	byPrint flat.Map[guest]
}

type guest struct {
	peer *kadt.Peer
	// since is when it connected or last sent a request, and heard says that it has.
	since kadt.Time
	heard bool
	// givenUp is when the driver was told to shed it, or zero.
	givenUp kadt.Time
}

// followGuests takes a Connected, a Disconnected or a Heard.
func (m *Machine) followGuests(ev *kadt.Event) {
	gs, fingerprint := &m.guests, m.book.Fingerprint(ev.Peer.Key())
	switch g := gs.byPrint.Get(fingerprint); {
	case g != nil && ev.Kind == kadt.Heard:
		g.since, g.heard = m.now, true
	case g != nil && ev.Kind == kadt.Disconnected:
		gs.byPrint.Delete(fingerprint)
		gs.all = slices.DeleteFunc(gs.all, func(other *guest) bool { return other == g })
	case g == nil && ev.Kind == kadt.Connected && ev.Inbound && gs.limit > 0 && len(gs.all) < peers.MaxConnected:
		g = &guest{peer: ev.Peer, since: m.now}
		gs.byPrint.Put(fingerprint, g)
		gs.all = append(gs.all, g)
		m.shedGuests()
	}
}

func (m *Machine) shedGuests() {
	gs := &m.guests
	roomy, full := gs.limit-gs.limit/4, gs.limit-max(gs.limit/8, 1)
	if len(gs.all) <= min(roomy, full) {
		return
	}
	staying := 0
	for _, g := range gs.all {
		if g.givenUp == 0 || m.now.Sub(g.givenUp) >= closingTime {
			staying++
		}
	}
	for ; staying > min(roomy, full); staying-- {
		g := m.leastMissed(staying > full)
		if g == nil {
			return
		}
		g.givenUp = m.now
		m.out = append(m.out, kadt.Command{Kind: kadt.Shed, Peer: g.peer})
	}
}

// leastMissed returns the guest to shed, or nil: an idle one before a busy one, a stranger before a peer of the
// table, and then the longest silent. One that has only just come is still to say what for.
func (m *Machine) leastMissed(evenBusy bool) (least *guest) {
	leastRank := 0
	for _, g := range m.guests.all {
		idle := m.now.Sub(g.since) >= guestIdle
		offered := g.givenUp != 0 && m.now.Sub(g.givenUp) < offerAgain
		if offered || (!idle && (!evenBusy || !g.heard)) || m.Wanted(g.peer.Key()) {
			continue
		}
		rank := 0
		if !idle {
			rank += 2
		}
		if m.seated(g.peer.Key()) {
			rank++
		}
		if least == nil || rank < leastRank || (rank == leastRank && g.since < least.since) {
			least, leastRank = g, rank
		}
	}
	return least
}
