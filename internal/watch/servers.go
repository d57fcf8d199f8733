package watch

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// A server that keeps changing its answer is asked again at once up to burst times, and then once in each turn.
const turn, burst = 100 * time.Millisecond, 10

// neighbourhood is the servers of a watch.
type neighbourhood struct {
	// servers begins with our own store. The others are the closest to the key, closest first.
	servers []*server
	// changes counts the times that they have been replaced.
	changes int
}

type server struct {
	// peer is nil for our own store.
	peer *kadt.Peer
	// request is the one that is out, or nil. It went out when asked, and is slow if it has become overdue.
	request *kadt.Message
	asked   kadt.Time
	slow    bool
	// due is kadt.Never unless it is to be asked. paced is when it has had all its turns so far.
	due, paced kadt.Time
	// offers says that it has room to hold a read, and holds that it has been chosen to.
	offers, holds bool
	// version is that of its last answer, or zero if it states none.
	version uint64
	// Its last answer is one of these.
	copy     valueCopy
	listings []kadt.Listing
}

func (s *server) key() (key kadt.Key) {
	if s.peer != nil {
		return s.peer.Key()
	}
	return key
}

// awaited reports whether an answer is to come soon.
func (s *server) awaited() bool {
	if s.request == nil {
		return s.due != kadt.Never && !s.holds
	}
	return !s.slow && (!s.request.Blocks() || s.version == 0)
}

func (s *server) begin(now kadt.Time, request *kadt.Message) {
	s.request, s.asked, s.slow, s.due = request, now, false, kadt.Never
}

func (s *server) nextTurn(now kadt.Time) kadt.Time {
	s.paced = max(s.paced, now.Add(-burst*turn)).Add(turn)
	return max(now, s.paced)
}

func (n *neighbourhood) others() []*server { return n.servers[1:] }

func (n *neighbourhood) find(key kadt.Key) *server {
	if i := slices.IndexFunc(n.others(), func(s *server) bool { return s.peer.Key() == key }); i >= 0 {
		return n.others()[i]
	}
	return nil
}

func (n *neighbourhood) holders() (count int) {
	for _, s := range n.others() {
		if s.holds {
			count++
		}
	}
	return count
}

// witnesses is how many servers must agree on whatever one of them could gain by lying about.
func (n *neighbourhood) witnesses() int { return min(max(len(n.others()), 1), 2) }

// replace makes some peers the others. A read that one of the former ones holds runs out by itself.
func (n *neighbourhood) replace(closest []*kadt.Peer) {
	servers := []*server{n.servers[0]}
	for _, p := range closest {
		s := n.find(p.Key())
		if s == nil {
			s = &server{due: kadt.Never}
		}
		s.peer, servers = p, append(servers, s)
	}
	n.servers = servers
	n.changes++
}
