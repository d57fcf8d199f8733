package watch

import (
	"crypto/sha256"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// maxGone bounds the providers that are remembered after they have gone.
const maxGone = 4096

// providers is the subject of a watch on content. A provider comes when any server lists it. It goes:
//
//   - when two servers show a withdrawal that is later than its announcement;
//   - when two have ceased to list it, and fewer than two still do, which is how it expires;
//   - when all that listed it have been lost, and no other has come to list it for a while.
//
// After the first two it takes two servers to bring it back, and after a withdrawal a later stamp too.
type providers struct {
	*neighbourhood
	self  kadt.Key
	swarm *kadt.Swarm
	// patience is that while.
	patience time.Duration
	byKey    map[kadt.Key]*provider
	// known has the same, in order of their first mention.
	known []*provider
	// stirred says that a server's answer has changed since the last report, and seen is the neighbourhood's changes as of then.
	stirred bool
	seen    int
}

type provider struct {
	// peer has the addresses that the caller was last given.
	peer    *kadt.Peer
	addrs   current
	present bool
	// announced and withdrawn are the greatest stamps that have been vouched for.
	announced, withdrawn uint64
	// peak is the most servers that have listed it at once, and dropped has those that have since ceased to.
	peak    int
	dropped []kadt.Key
	// missed is since when too few have listed it without saying why, or zero.
	missed kadt.Time
}

func newProviders(n *neighbourhood, p *Params) *providers {
	return &providers{neighbourhood: n, self: p.Self, swarm: p.Swarm, patience: p.Config.RefreshInterval / 2, byKey: map[kadt.Key]*provider{}}
}

func (*providers) judged(kadt.Verdict) {}

func compareListings(a, b kadt.Listing) int {
	if order := a.Peer.Key().Compare(b.Peer.Key()); order != 0 || a.Withdrawn == b.Withdrawn {
		return order
	}
	if a.Withdrawn {
		return 1
	}
	return -1
}

// listing returns a server's announcement of a peer or its withdrawal, or nil.
func (s *server) listing(p *kadt.Peer, withdrawn bool) *kadt.Listing {
	if i, found := slices.BinarySearchFunc(s.listings, kadt.Listing{Peer: p, Withdrawn: withdrawn}, compareListings); found {
		return &s.listings[i]
	}
	return nil
}

func (ps *providers) show(_ kadt.Time, s *server, reply *kadt.Message) (doubt bool) {
	before := s.listings
	s.listings, ps.stirred = listingsOf(reply), true
	for _, l := range s.listings {
		p := ps.byKey[l.Peer.Key()]
		switch {
		case p == nil:
			p = &provider{peer: ps.swarm.Reachable(l.Peer)}
			ps.byKey[l.Peer.Key()], ps.known = p, append(ps.known, p)
		case !l.Withdrawn:
			p.dropped = slices.DeleteFunc(p.dropped, func(other kadt.Key) bool { return other == s.key() })
			doubt = doubt || (len(l.Peer.Addrs()) > 0 && p.contestedBy(l, ps))
		}
	}
	for _, l := range before {
		p := ps.byKey[l.Peer.Key()]
		if p == nil || l.Withdrawn || s.listing(l.Peer, false) != nil {
			continue
		}
		p.dropped = append(p.dropped[max(len(p.dropped)+1-len(ps.servers), 0):], s.key())
		// The servers that hold no read have not told us.
		doubt = doubt || (p.present && len(p.dropped) >= ps.witnesses() && s.listing(l.Peer, true) == nil)
	}
	return doubt
}

// listingsOf returns those of a reply in order, each once.
func listingsOf(reply *kadt.Message) (all []kadt.Listing) {
	if w := reply.Watch; w != nil {
		all = slices.Clone(w.Listings[:min(len(w.Listings), kadt.MaxListings)])
	}
	for _, p := range reply.Providers[:min(len(reply.Providers), kadt.MaxProviders)] {
		all = append(all, kadt.Listing{Peer: p})
	}
	slices.SortStableFunc(all, compareListings)
	return slices.CompactFunc(all, func(a, b kadt.Listing) bool { return compareListings(a, b) == 0 })
}

func (p *provider) contestedBy(l kadt.Listing, ps *providers) bool {
	d := digestOf(l.Peer)
	if d == p.addrs.digest {
		return false
	}
	claims, _ := addressClaims(ps.standing(p))
	return p.addrs.contests(d, claims, ps.witnesses())
}

// standing returns the announcements of a provider that no withdrawal has undone.
func (ps *providers) standing(p *provider) (standing []*kadt.Listing) {
	for _, s := range ps.servers {
		if l := s.listing(p.peer, false); l != nil && (p.withdrawn == 0 || l.Stamp > p.withdrawn) {
			standing = append(standing, l)
		}
	}
	return standing
}

func (ps *providers) report(now, found kadt.Time, out []kadt.Command) []kadt.Command {
	if !ps.stirred && ps.seen == ps.changes {
		return out
	}
	ps.stirred, ps.seen = false, ps.changes
	gone := 0
	for _, p := range ps.known {
		out = ps.decide(now, found, p, out)
		if !p.present {
			gone++
		}
	}
	ps.known = slices.DeleteFunc(ps.known, func(p *provider) bool {
		forget := !p.present && !ps.mentioned(p) && (gone > maxGone || (p.withdrawn == 0 && p.peak < 2))
		if forget {
			gone--
			delete(ps.byKey, p.peer.Key())
		}
		return forget
	})
	return out
}

func (ps *providers) mentioned(p *provider) bool {
	return slices.ContainsFunc(ps.servers, func(s *server) bool { return s.listing(p.peer, false) != nil || s.listing(p.peer, true) != nil })
}

func (ps *providers) decide(now, found kadt.Time, p *provider, out []kadt.Command) []kadt.Command {
	witnesses := ps.witnesses()
	var stamps []uint64
	for _, s := range ps.servers {
		if l := s.listing(p.peer, true); l != nil {
			stamps = append(stamps, l.Stamp)
		}
	}
	p.withdrawn = max(p.withdrawn, vouched(stamps, witnesses))
	// A sole lister may speak for the record's expiry. A withdrawal goes to all, so that waits for its second witness.
	dropped := len(p.dropped) >= witnesses || (len(p.dropped) >= max(p.peak, 1) && len(stamps) == 0)
	standing := ps.standing(p)
	stamps = stamps[:0]
	for _, l := range standing {
		stamps = append(stamps, l.Stamp)
	}
	p.announced, p.peak = max(p.announced, vouched(stamps, witnesses)), max(p.peak, len(standing))

	withdrawn := p.withdrawn > p.announced
	own := ps.servers[0]
	switch ourselves := p.peer.Key() == ps.self; {
	case ourselves && own.listing(p.peer, false) != nil: // of ourselves, our own store needs no second witness
		return ps.affirm(p, []*kadt.Listing{own.listing(p.peer, false)}, 1, out)
	case ourselves && own.listing(p.peer, true) != nil:
		p.withdrawn = max(p.withdrawn, own.listing(p.peer, true).Stamp) // which outlasts the store's memory of it
		return p.leave(out)
	case len(standing) >= witnesses, len(standing) > 0 && !withdrawn && len(p.dropped) < witnesses:
		return ps.affirm(p, standing, witnesses, out)
	case !p.present:
		return out
	case p.missed == 0 && !withdrawn && !dropped:
		p.missed = now
		return out
	case withdrawn || dropped || found.Sub(p.missed) >= ps.patience:
		return p.leave(out)
	default:
		return out
	}
}

func (p *provider) leave(out []kadt.Command) []kadt.Command {
	if !p.present {
		return out
	}
	p.present, p.missed = false, 0
	return append(out, kadt.NewGone(p.peer))
}

// affirm reports a provider that is present, if it has come or moved.
func (ps *providers) affirm(p *provider, standing []*kadt.Listing, witnesses int, out []kadt.Command) []kadt.Command {
	news := !p.present
	if news {
		p.dropped, p.addrs, p.peak = nil, current{}, len(standing)
	}
	p.present, p.missed = true, 0
	claims, peers := addressClaims(standing)
	if i := p.addrs.follow(claims, witnesses, 0); i >= 0 {
		p.peer, news = ps.swarm.Reachable(peers[i]), true
	}
	if !news {
		return out
	}
	return append(out, kadt.Command{Kind: kadt.Found, Peer: p.peer})
}

// addressClaims leaves out the listings whose addresses have expired.
func addressClaims(standing []*kadt.Listing) (claims []claim, peers []*kadt.Peer) {
	for _, l := range standing {
		if len(l.Peer.Addrs()) > 0 {
			claims, peers = append(claims, claim{digestOf(l.Peer), l.AddrsStamp}), append(peers, l.Peer)
		}
	}
	return claims, peers
}

// digestOf is the same for any order of a peer's addresses.
func digestOf(p *kadt.Peer) (d digest) {
	for _, a := range p.Addrs() {
		for i, b := range sha256.Sum256([]byte(a.Raw())) {
			d[i] += b
		}
	}
	return d
}
