package serve

import (
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/routing"
)

const (
	// maxReply is the most that rust-libp2p reads.
	maxReply = 16 << 10
	// header is room for the length prefix, the type, the flags and the key's tag.
	header = 16
	// recordHeader is room for all of a record but its key, its value and its extra fields.
	recordHeader = 72
	// fieldHeader is a tag and a length below 16 KiB.
	fieldHeader = 3
)

// closer returns the k closest servers that the requester can dial, at the addresses that it can use.
func (s *Server) closer(room []*kadt.Peer, table *routing.Snapshot, key kadt.Key, from *kadt.Peer, locality kadt.Locality) []*kadt.Peer {
	k := s.Config.BucketSize
	for n := k; ; n *= 4 {
		nearest := table.Nearest(room[:0], key, n, from.Key())
		if locality == kadt.SameMachine {
			return nearest
		}
		room = nearest[:0]
		for _, p := range nearest {
			if usable := p.Across(locality); len(usable.Addrs()) > 0 && len(room) < k {
				room = append(room, usable)
			}
		}
		if len(room) == k || len(nearest) < n {
			return room
		}
	}
}

// roomForCloser returns how many bytes the rest of a reply leaves.
func (s *Server) roomForCloser(reply *kadt.Message) int {
	rest := header + len(reply.Key)
	if r := reply.Record; r != nil {
		rest += recordHeader + len(r.Key) + len(r.Value) + len(r.Extra)
	}
	if rest > maxReply {
		return min(maxReply, s.Config.MaxFrameSize-rest) // whoever can read this value has a higher limit
	}
	return min(maxReply, s.Config.MaxFrameSize) - rest
}

// shorten leaves each peer its best addresses, so that all fit in so many bytes. Each gets an equal
// share of the room that those before it have left. Peers go only if one address each is too much.
func shorten(peers []*kadt.Peer, room int) []*kadt.Peer {
	if sizeOf(peers) <= room {
		return peers
	}
	free := room
	for i, p := range peers {
		if share := free / (len(peers) - i); wireSize(p) > share {
			peers[i] = within(p, share)
		}
		free -= wireSize(peers[i])
	}
	return fit(peers, room)
}

func within(p *kadt.Peer, room int) *kadt.Peer {
	addrs, size := kadt.Ranked(p.Addrs()), wireSize(p)
	for last := len(addrs) - 1; last > 0 && size > room; last-- {
		addrs, size = addrs[:last], size-fieldHeader-len(addrs[last].Raw())
	}
	return kadt.NewPeer(p.ID(), addrs...)
}

// fit keeps the peers for which there is room, first come first served.
func fit(peers []*kadt.Peer, room int) []*kadt.Peer {
	kept := peers[:0]
	for _, p := range peers {
		if size := wireSize(p); size <= room {
			kept, room = append(kept, p), room-size
		}
	}
	return kept
}

func sizeOf(peers []*kadt.Peer) (size int) {
	for _, p := range peers {
		size += wireSize(p)
	}
	return size
}

// wireSize is at least the size of p in a message.
func wireSize(p *kadt.Peer) int {
	size := 1 + 2*fieldHeader + len(p.ID())
	for _, a := range p.Addrs() {
		size += fieldHeader + len(a.Raw())
	}
	return size
}
