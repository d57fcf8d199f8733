package serve

import (
	"github.com/cespare/xxhash/v2"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
	"github.com/kadenza-dht/kadenza/routing"
)

// watch gives the present answer to a read that has a [kadt.Watch]. Holding it back is the driver's business.
func (s *Server) watch(now kadt.Time, table *routing.Snapshot, key kadt.Key, request, reply *kadt.Message) (err error) {
	w := &kadt.Watch{Holds: table.Responsible(key, s.Config.BucketSize)}
	reply.Key, reply.Watch = "", w
	if request.Type == kadt.GetValue {
		reply.Record, err = s.Store.GetValue(now, request.Key)
		w.Version = versionOfValue(reply.Record)
	} else {
		err = s.list(now, key, request, w)
	}
	if w.Version == request.Watch.Version {
		reply.Record, w.Listings = nil, nil
	}
	return err
}

func (s *Server) list(now kadt.Time, key kadt.Key, request *kadt.Message, w *kadt.Watch) (err error) {
	if err := record.CheckProviderKey(kadt.Swarm{}, request.Key); err != nil {
		return err
	}
	const stampBytes = 32
	all, ends, err := s.Store.Listings(now, key)
	w.Version, w.Ends, w.Listings = 1, ends, all[:0]
	room := s.Config.MaxFrameSize - min(maxReply, s.Config.MaxFrameSize/2)
	for _, l := range all {
		l.Peer = l.Peer.Across(request.Locality)
		if size := wireSize(l.Peer) + stampBytes; size <= room {
			w.Listings, room = append(w.Listings, l), room-size
			w.Version += hashOf(l)
		}
	}
	w.Version = max(w.Version, 1)
	return err
}

// hashOf leaves out the stamps of an announcement, so that a renewal is no news. Nor is another order of the addresses.
func hashOf(l kadt.Listing) uint64 {
	const odd = 0x9e3779b97f4a7c15
	head := l.Peer.Key().Head()
	if l.Withdrawn {
		return (head ^ l.Stamp) * odd
	}
	sum := head
	for _, a := range l.Peer.Addrs() {
		sum += (head ^ xxhash.Sum64String(a.Raw())) * odd
	}
	return sum
}

// versionOfValue takes a record, which may be nil. It is never zero.
func versionOfValue(r *kadt.Record) uint64 {
	if r == nil {
		return 1
	}
	return max(xxhash.Sum64(r.Value)+r.Stamp, 2)
}
