package rest

import (
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	forLook = "look"
	// maxNeighbours is how many of its closest servers a resting client stays connected to. Any lookup of its
	// ID asks the closest three. It looks again early once fewer than minNeighbours are left.
	maxNeighbours, minNeighbours = 4, 2
	// firstGap is the least time between two such early looks. It grows to the refresh interval, since a server
	// that has hung up may be short of room. Most servers remember an address for longer than that.
	firstGap = 15 * time.Second
)

// look is a narrow lookup of our own ID. It keeps us findable, shows that our link is up, and tells
// whether the swarm has changed much since the table was refreshed.
type look struct {
	// due is when a resting client's next one is. wanted asks for one now.
	due             kadt.Time
	wanted, running bool
	early           backoff.Gate
	// neighbours are the servers that a client has stayed connected to.
	neighbours []*kadt.Peer
	// outdated says that a reply has named mostly servers that the table lacks.
	outdated bool
}

// Neighbours returns the servers that were alive at the last look, if the table has not been refreshed since.
// After a long rest they may be the only ones of the table that are.
func (m *Machine) Neighbours() []*kadt.Peer { return m.look.neighbours }

func (l *look) refreshed(resting bool) {
	l.outdated = false
	if !resting {
		l.neighbours = nil
	}
}

func (m *Machine) lookTime() kadt.Time {
	switch l := &m.look; {
	case l.running:
		return kadt.Never
	case l.wanted:
		return 0
	case m.resting:
		return l.due
	default:
		return kadt.Never
	}
}

func (m *Machine) beginLook(now kadt.Time, out []kadt.Command) []kadt.Command {
	cfg, l := m.Config, &m.look
	l.running, l.wanted, l.due = true, false, now.Add(cfg.RefreshInterval)
	width := max(min(maxNeighbours, cfg.BucketSize-1), 1) // one for k peers would also search the region
	task := &kadt.Task{Target: m.Self, Count: width, Timeout: cfg.RefreshTimeout, Tag: kadt.Tag{Purpose: forLook}}
	return append(out, kadt.Command{Kind: kadt.Run, Task: task})
}

// compare holds the neighbours that a server names against the table.
func (m *Machine) compare(now kadt.Time, reply *kadt.Message) {
	buckets, named, lacking := m.Table.Snapshot().Buckets(), 0, 0
	for _, p := range reply.Closer {
		if p.Key() == m.Self.Key || m.Swarm.Direct(p) == nil || m.Book.Health(now, p) >= peers.Dead {
			continue
		}
		named++
		_, seated := m.Table.GetNode(p.Key())
		if i := m.Self.Key.CommonPrefixLength(p.Key()); !seated && (i >= len(buckets) || len(buckets[i]) < m.Config.BucketSize) {
			lacking++
		}
	}
	m.look.outdated = m.look.outdated || 2*lacking > named
}

// looked takes a look's result. A client without keys can leave an outdated table until its next call.
func (m *Machine) looked(now kadt.Time, result *kadt.Result) {
	l := &m.look
	l.running = false
	if (l.outdated && (m.Node.Keeps() || !m.resting)) || len(result.Peers) == 0 {
		m.Node.Refresh()
	}
	if m.resting && len(result.Peers) > 0 {
		l.neighbours = m.contacts.spare(result.Peers)
	}
	m.hangUpSoon(now)
}

func (m *Machine) neighbourLost(now kadt.Time) {
	l := &m.look
	connected := 0
	for _, p := range l.neighbours {
		if !m.Book.Unconnected(p) {
			connected++
		}
	}
	if connected < min(minNeighbours, len(l.neighbours)) && !l.running && l.due > max(now, l.early.Opens()) {
		l.due = max(now, l.early.Opens())
		l.early.Pass(l.due, backoff.Policy{First: firstGap, Most: m.Config.RefreshInterval, Factor: 4})
	}
}
