package query

import (
	"slices"

	"github.com/kadenza-dht/kadenza/internal/replica"
	"github.com/kadenza-dht/kadenza/kadt"
)

// A publish that follows its keys writes only to the servers that lack them. The marks say
// who was given an item, but a server may have restarted with an empty store since. So between
// the survey and the writes each server is asked about one item, the oldest that it should have.

// spotChecks is that phase.
type spotChecks struct {
	deliveries deliveries
	// asked has the item that each server is asked about, and found what its reply has shown. One
	// that has lost the item is taken to have none. After any other doubt that one is written again.
	asked map[kadt.Key]*kadt.Item
	found map[kadt.Key]replica.Finding
	// ambiguous has the marks that a holder shares with a newcomer. Both get the item.
	ambiguous map[*kadt.Item][]replica.Mark
}

func (p *publish) beginSpotChecks(out []kadt.Command) []kadt.Command {
	p.checks = &spotChecks{found: map[kadt.Key]replica.Finding{}, asked: map[kadt.Key]*kadt.Item{}, ambiguous: map[*kadt.Item][]replica.Mark{}}
	var marks []replica.Mark
	oldest := make([]*kadt.Item, len(p.walk.near))
	for i := range p.placements {
		item := &p.task.Items[i]
		marks = marks[:0]
		for _, server := range p.placements[i].closest {
			marks = append(marks, replica.MarkOf(p.walk.near[server].peer.Key(), item.Target.Key))
			if tellsMore(item, oldest[server]) && replica.Marked(item, p.walk.near[server].peer) {
				oldest[server] = item
			}
		}
		if ambiguous := replica.Ambiguous(item, marks); ambiguous != nil {
			p.checks.ambiguous[item] = ambiguous
		}
	}
	for server, item := range oldest {
		if item != nil {
			send := kadt.NewSend(p.walk.near[server].peer, replica.SpotCheck(item, kadt.Tag{Purpose: forSpotCheck}))
			p.checks.asked[send.Peer.Key()] = item
			out = p.checks.deliveries.send(&delivery{}, send, out)
		}
	}
	return out
}

// tellsMore reports whether asking about one item shows a lost store better than asking about another,
// which may be nil. A value shows least, since other holders hand that on to an empty server.
func tellsMore(item, other *kadt.Item) bool {
	if other == nil || (item.Value == nil) != (other.Value == nil) {
		return other == nil || item.Value == nil
	}
	return item.Published < other.Published
}

// take books an event about a spot check. A server that is slow or refuses keeps its marks.
func (c *spotChecks) take(ev *kadt.Event, s *Setting) {
	if c.deliveries.book(ev) == nil {
		return
	}
	if ev.Kind != kadt.Replied {
		return
	}
	key := ev.Peer.Key()
	c.found[key] = replica.FindingOf(ev.Reply, replica.Digest(c.asked[key].Value), s.Self, s.Config)
	// One that cannot show us our record may have lost it. Rounds are rare in a small swarm, so it gets all again.
	if c.found[key] == replica.Unclear && ev.Reply.OmitsRequester && s.Size <= float64(2*s.Config.BucketSize) {
		c.found[key] = replica.Gone
	}
}

// holds reports whether a server has an item already, so that it need not be written.
func (p *publish) holds(server *kadt.Peer, item *kadt.Item) bool {
	if !p.task.Follow {
		return false
	}
	found := p.checks.found[server.Key()]
	doubted := found != replica.StillHeld && p.checks.asked[server.Key()] == item
	ambiguous := slices.Contains(p.checks.ambiguous[item], replica.MarkOf(server.Key(), item.Target.Key))
	return found != replica.Gone && !doubted && !ambiguous && replica.Marked(item, server)
}

// followed updates an item with what following it has shown. Its holders' records are no
// fresher than before, so the cycle must still take it.
func (placed *placement) followed(now kadt.Time, item *kadt.Item) {
	enough := placed.holders >= placed.majority
	switch {
	case enough && item.Pending && !placed.withheld:
		item.Pending, item.Published, item.Holders = false, now, placed.holders
	case item.Pending:
		item.Holders = min(item.Holders, placed.holders)
	default:
		item.Pending, item.Holders = !enough, placed.holders
	}
}
