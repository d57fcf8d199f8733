package rawnode

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// maxHold is the longest that a read is held, whatever it asks for.
const maxHold = 5 * time.Minute

// A driver answers a read that has a [kadt.Watch] in this way:
//
//	hold := node.Hold(now, from, request, wake)
//	for {
//		server.Answer(…, request, reply)
//		until, waits := hold.Settle(now, reply)
//		if !waits { break }
//		// wait for wake, or until that time
//	}
//	hold.Release()

// holds is the reads that wait for a change in the store.
type holds struct {
	mu sync.Mutex
	// byKey has each key's in order of arrival.
	byKey map[kadt.Key][]*Hold
	// perPeer and count leave out the node's own.
	perPeer map[peer.ID]int
	count   int
}

// Hold is the place of one read among those that wait.
type Hold struct {
	node *Node
	key  kadt.Key
	from peer.ID
	// seen is the version that the reader has.
	seen  uint64
	until kadt.Time
	wake  func()
	// admitted says that there was room for it.
	admitted bool
}

// Hold takes a place for a read, if there is room. Until that is released, wake is called for each
// write under the key. It must not block.
func (n *Node) Hold(now kadt.Time, from peer.ID, request *kadt.Message, wake func()) *Hold {
	w, hs := request.Watch, &n.holds
	h := &Hold{node: n, key: kadt.KeyOf(request.Key), from: from, seen: w.Version, until: now.Add(min(w.Hold, maxHold)), wake: wake}
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h.admitted = from == n.params.Store.Self || n.hasRoomFor(from)
	if !h.admitted {
		return h
	}
	if hs.byKey == nil {
		hs.byKey, hs.perPeer = map[kadt.Key][]*Hold{}, map[peer.ID]int{}
	}
	hs.byKey[h.key] = append(hs.byKey[h.key], h)
	h.count(+1)
	return h
}

// hasRoomFor leaves half of the streams and of the connections to the requests that come and go.
func (n *Node) hasRoomFor(from peer.ID) bool {
	cfg, defaults, hs := n.params.Store.Config, kadt.DefaultConfig(), &n.holds
	inAll := min(cmp.Or(cfg.MaxWatches, defaults.MaxWatches), cmp.Or(n.params.Streams, cfg.MaxStreams)/2)
	forOne := min(cmp.Or(cfg.MaxWatchesPerPeer, defaults.MaxWatchesPerPeer), cfg.MaxStreamsPerPeer/2)
	connectionToSpare := n.params.Connections == 0 || hs.perPeer[from] > 0 || len(hs.perPeer) < n.params.Connections/2
	return hs.count < inAll && hs.perPeer[from] < forOne && connectionToSpare
}

func (h *Hold) count(change int) {
	hs := &h.node.holds
	if h.from == h.node.params.Store.Self {
		return
	}
	hs.count += change
	hs.perPeer[h.from] += change
	if hs.perPeer[h.from] == 0 {
		delete(hs.perPeer, h.from)
	}
}

// Admitted reports whether there was room for the read.
func (h *Hold) Admitted() bool { return h.admitted }

// Settle completes the present answer, and says whether to hold it back, and until when at most.
func (h *Hold) Settle(now kadt.Time, reply *kadt.Message) (until kadt.Time, waits bool) {
	w := reply.Watch
	if w == nil {
		return 0, false
	}
	w.Holds = h.admitted && (w.Holds || h.from == h.node.params.Store.Self)
	if w.Holds {
		reply.Closer = reply.Closer[:0]
	}
	return min(h.until, cmp.Or(w.Ends, kadt.Never)), w.Holds && w.Version == h.seen && now < h.until
}

// Release gives up the place, once.
func (h *Hold) Release() {
	if !h.admitted {
		return
	}
	hs := &h.node.holds
	hs.mu.Lock()
	defer hs.mu.Unlock()
	h.count(-1)
	hs.byKey[h.key] = slices.DeleteFunc(hs.byKey[h.key], func(other *Hold) bool { return other == h })
	if len(hs.byKey[h.key]) == 0 {
		delete(hs.byKey, h.key)
	}
}

// Held counts the reads that are held for others.
func (n *Node) Held() int {
	n.holds.mu.Lock()
	defer n.holds.mu.Unlock()
	return n.holds.count
}

func (hs *holds) wake(key kadt.Key) {
	hs.mu.Lock()
	defer hs.mu.Unlock()
	for _, h := range hs.byKey[key] {
		h.wake()
	}
}
