package republish

import (
	"cmp"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/internal/basic/region"
	"github.com/kadenza-dht/kadenza/internal/replica"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// A region has four watches, and the keyspace 2^maxWatchDepth at most.
	watchBits, maxWatchDepth = 2, 10
	// maxExcused bounds the sets of servers that are known to be no news.
	maxExcused   = 64
	maxQuestions = 8
	// restingQuestions is enough to come to most holders of a key within three refresh intervals.
	restingQuestions = 4
)

// patrol notices the changes that the table cannot see, because they lie in full buckets.
// Now and then it asks one holder about one key. The reply shows whether it still has the
// record, and whether servers have come that lack it.
type patrol struct {
	// watches is sorted by key, and next is the position from which the next one is taken.
	watches []watch
	next    uint64
	// last is when the last question went out, and asked is what it was about, until its
	// outcome has come.
	last  kadt.Time
	asked *watch
	// turns counts the questions.
	turns int
	// slowUntil is until when it asks half as often, because the swarm is stable.
	slowUntil kadt.Time
	// excused has the sets of unmarked servers that have led to a round already. If they are still
	// unmarked they are dead, or we may not use them.
	excused []excuse
}

// excuse lasts only while a key's holder goes on naming the same servers. It also lapses, after ever longer
// times, because the dead may come back before the holder has missed them.
type excuse struct {
	position, fingerprint uint64
	lapse                 backoff.Gate
}

// watch is a key that all its closest servers have, and the farthest of those. That one has room in
// its table for any server that comes closer, which the closest may not.
type watch struct {
	// item is without its value, of which it has the digest.
	item   kadt.Item
	digest [sha256.Size]byte
	server *kadt.Peer
	// holders has them all, if the swarm is small.
	holders []*kadt.Peer
}

func (w *watch) position() uint64 { return w.item.Target.Key.Head() }

func (p *patrol) search(position uint64) int {
	i, _ := slices.BinarySearchFunc(p.watches, position, func(w watch, position uint64) int { return cmp.Compare(w.position(), position) })
	return i
}

// watchSome takes the first complete item in each part of a region that has just been published.
func (s *Sweep) watchSome(now kadt.Time, items []kadt.Item, servers []*kadt.Peer) {
	p, depth := &s.patrol, min(s.regionDepth()+watchBits, maxWatchDepth)
	p.last = cmp.Or(p.last, now)
	var taken *watch
	for _, item := range items {
		end := region.End(item.Target.Key.Head(), depth)
		if item.Pending || item.Lacking > 0 || (taken != nil && region.End(taken.position(), depth) == end) {
			continue
		}
		holders := slices.DeleteFunc(slices.Clone(servers), func(server *kadt.Peer) bool { return !replica.Marked(&item, server) })
		if len(holders) == 0 {
			continue
		}
		slices.SortFunc(holders, func(a, b *kadt.Peer) int { return item.Target.Key.CompareDistance(a.Key(), b.Key()) })
		taken = &watch{item: item, server: holders[min(len(holders), s.cfg.BucketSize)-1]} // a surrounded key has more
		if s.size() <= float64(2*s.cfg.BucketSize) {
			taken.holders = holders
		}
		if item.Value != nil {
			taken.item.Value, taken.digest = []byte{}, replica.Digest(item.Value)
		}
		p.watches = slices.DeleteFunc(p.watches, func(w watch) bool { return region.End(w.position(), depth) == end })
		p.watches = slices.Insert(p.watches, p.search(taken.position()), *taken)
	}
}

// patrolTime is when the next question is due. In a refresh interval there is one for each
// watch, up to maxQuestions, which is a twentieth of what refreshing costs with the default k. A swarm that
// fits in one bucket needs none while we are connected to it.
func (s *Sweep) patrolTime() kadt.Time {
	p, k := &s.patrol, s.cfg.BucketSize
	if len(p.watches) == 0 || p.asked != nil || (s.size() <= float64(k) && !s.resting()) {
		return kadt.Never
	}
	questions := min(len(p.watches), maxQuestions)
	if s.resting() && p.watches[0].holders != nil {
		questions = restingQuestions
	} else if p.last < p.slowUntil {
		questions = (questions + 1) / 2
	}
	return p.last.Add(s.cfg.RefreshInterval / time.Duration(questions))
}

func (s *Sweep) resting() bool { return s.Resting != nil && s.Resting() }

// ask puts the next question. A resting client takes the holders of a small swarm in turn.
func (p *patrol) ask(now kadt.Time, resting bool, out []kadt.Command) []kadt.Command {
	w := p.watches[p.search(p.next)%len(p.watches)]
	if resting && w.holders != nil {
		w.server = w.holders[p.turns%len(w.holders)]
		p.turns++
	}
	p.last, p.asked, p.next = now, &w, w.position()+1
	return append(out, kadt.NewSend(w.server, replica.SpotCheck(&w.item, kadt.Tag{Purpose: forPatrol})))
}

// noticed takes the outcome of a question, and reports whether it calls for a round. That
// sets the watch anew, if its key is still kept.
func (p *patrol) noticed(ev *kadt.Event, self *kadt.Peer, cfg *kadt.Config) bool {
	w := p.asked
	if w == nil || ev.Tag().Purpose != forPatrol {
		return false
	}
	p.asked = nil
	changed := !ev.Cause.IsLocal()
	if ev.Kind == kadt.Replied {
		found := replica.FindingOf(ev.Reply, w.digest, self.Key(), cfg)
		changed = found == replica.Gone || found == replica.Differs || p.newcomers(w, ev.Reply.Closer, self, cfg)
	}
	if changed {
		p.watches = slices.DeleteFunc(p.watches, func(other watch) bool { return other.position() == w.position() })
	}
	return changed
}

// newcomers reports whether some servers should have a watched key, and are not known to lack it. They
// may have come closer, or have moved up because holders have gone.
func (p *patrol) newcomers(w *watch, named []*kadt.Peer, self *kadt.Peer, cfg *kadt.Config) bool {
	closest := slices.DeleteFunc(append(slices.Clone(named), w.server), func(server *kadt.Peer) bool { return server.Key() == self.Key() })
	slices.SortFunc(closest, func(a, b *kadt.Peer) int { return w.item.Target.Key.CompareDistance(a.Key(), b.Key()) })
	var fingerprint uint64
	for _, server := range closest[:min(len(closest), cfg.BucketSize)] {
		if !replica.Marked(&w.item, server) {
			fingerprint += server.Key().Head()
		}
	}
	p.excused = slices.DeleteFunc(p.excused, func(e excuse) bool { return e.position == w.position() && e.fingerprint != fingerprint })
	return fingerprint != 0 && !p.excuses(w.position(), fingerprint, cfg)
}

// excuses reports whether some servers have led to a round lately. If not, it notes that they now do.
func (p *patrol) excuses(position, fingerprint uint64, cfg *kadt.Config) bool {
	i := slices.IndexFunc(p.excused, func(e excuse) bool { return e.fingerprint == fingerprint })
	if i < 0 {
		p.excused = append(p.excused[max(len(p.excused)-maxExcused+1, 0):], excuse{position: position, fingerprint: fingerprint})
		i = len(p.excused) - 1
	}
	lapse := &p.excused[i].lapse
	if p.last < lapse.Opens() {
		return true
	}
	lapse.Pass(p.last, backoff.Policy{First: 2 * cfg.RefreshInterval, Most: max(cfg.RepublishInterval, 2*cfg.RefreshInterval)})
	return false
}
