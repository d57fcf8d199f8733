package rest

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// enoughOthers is how many servers a node must know besides its bootstrap peers, to leave those.
const enoughOthers = 3

// contacts is the bootstrap peers. Every newcomer comes to them, and they have room for only so many.
type contacts struct {
	peers []*kadt.Peer
	// leaving says that upkeep may have connected us to them since we last left.
	leaving bool
}

func (c *contacts) has(p *kadt.Peer) bool {
	return slices.ContainsFunc(c.peers, func(other *kadt.Peer) bool { return other.Key() == p.Key() })
}

// spare returns some servers without the bootstrap peers, as far as that leaves enough.
func (c *contacts) spare(servers []*kadt.Peer) []*kadt.Peer {
	kept := slices.Clone(servers)
	for i := len(kept) - 1; i >= 0 && len(kept) > enoughOthers; i-- {
		if c.has(kept[i]) {
			kept = slices.Delete(kept, i, i+1)
		}
	}
	return kept
}

// mayLeave reports whether upkeep is done with them for now.
func (m *Machine) mayLeave() bool {
	c := &m.contacts
	if !c.leaving || m.Node.Exploring() || !m.Node.Settled() {
		return false
	}
	return !slices.ContainsFunc(c.peers, func(p *kadt.Peer) bool { return m.Node.Asking(p.Key()) })
}

// leave hangs up on them, if the node has others. Where records follow, the connections of a small swarm show
// who has restarted, so a node that answers for records keeps them all.
func (m *Machine) leave(out []kadt.Command) []kadt.Command {
	m.contacts.leaving = false
	answersForRecords := m.Swarm.RecordsFollow && (m.Node.Serving() || m.Node.Keeps())
	if m.resting || m.Config.OnlyProbesEvict || (answersForRecords && m.Table.Len() <= 2*m.Config.BucketSize) {
		return out
	}
	var dialed []*kadt.Peer
	others := m.Table.Live()
	for _, p := range m.contacts.peers {
		if _, seated := m.Table.GetNode(p.Key()); seated {
			others--
		}
		// Its reply may have come before its identity.
		if identified, _ := m.Book.Server(p.Key()); !m.Book.Unconnected(p) && !identified.Inbound {
			dialed = append(dialed, p)
		}
	}
	for i := 0; i < len(dialed) && others >= enoughOthers; i++ {
		out = append(out, kadt.Command{Kind: kadt.Disconnect, Peer: dialed[i]})
	}
	return out
}
