package peers

import (
	"cmp"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// unknownRoundTrip is what a peer that has never answered is taken to need.
const unknownRoundTrip = 200 * time.Millisecond

// RoundTrip returns that of a connected peer's last reply, or zero.
func (b *Book) RoundTrip(p *kadt.Peer) time.Duration {
	if r := b.find(p.Key()); r != nil && r.connected {
		return r.RoundTrip()
	}
	return 0
}

// Quickest returns the n connected peers whose last replies came soonest.
func (b *Book) Quickest(peers []*kadt.Peer, n int) []*kadt.Peer {
	known := slices.DeleteFunc(slices.Clone(peers), func(p *kadt.Peer) bool { return b.RoundTrip(p) == 0 })
	slices.SortStableFunc(known, func(p, q *kadt.Peer) int { return cmp.Compare(b.RoundTrip(p), b.RoundTrip(q)) })
	return known[:min(n, len(known))]
}

// SortByReplyTime orders cached servers by how long a request should take, with its dial.
func (b *Book) SortByReplyTime(servers []*kadt.Peer) {
	replyTime := func(p *kadt.Peer) time.Duration {
		roundTrip := cmp.Or(b.Cache.roundTrip(p), unknownRoundTrip)
		if b.Unconnected(p) {
			return 2 * roundTrip
		}
		return roundTrip
	}
	slices.SortStableFunc(servers, func(p, q *kadt.Peer) int { return cmp.Compare(replyTime(p), replyTime(q)) })
}
