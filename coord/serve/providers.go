package serve

import (
	"math/rand/v2"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// getProviders keeps the reply within Config.MaxProviderReply. Providers get what the closer
// peers leave, and half of it at least.
func (s *Server) getProviders(now kadt.Time, key kadt.Key, locality kadt.Locality, reply *kadt.Message) error {
	// Any key of a valid size may be asked for, even one that nobody can announce.
	if err := record.CheckProviderKey(kadt.Swarm{}, reply.Key); err != nil {
		return err
	}
	providers, random, err := s.Store.SomeProviders(reply.Providers, now, key)
	reply.Providers = providers
	if err != nil || len(providers) == 0 {
		reply.Closer = shorten(reply.Closer, s.roomForCloser(reply))
		return err
	}
	for i, p := range providers {
		providers[i] = p.Across(locality)
	}
	room := min(s.Config.MaxProviderReply, s.Config.MaxFrameSize) - header - len(reply.Key)
	forCloser := sizeOf(reply.Closer)
	reply.Providers = choose(providers, max(room-forCloser, room/2), random)
	reply.Closer = shorten(reply.Closer, room-sizeOf(reply.Providers))
	return nil
}

// choose returns the providers for which there is room, freshest first. If that is not all
// of them, the freshest get a quarter of it, and the rest goes to others at random. Further
// requests then find further providers.
func choose(providers []*kadt.Peer, room int, random rand.PCG) []*kadt.Peer {
	unseen := sizeOf(providers)
	if unseen <= room && len(providers) <= kadt.MaxProviders {
		return providers
	}
	chosen, free := providers[:0], room
	for i, p := range providers {
		size, places := wireSize(p), kadt.MaxProviders-len(chosen)
		fresh := room-free < room/4 && i < kadt.MaxProviders/4
		// Each is taken with the chance that would just fill the reply (Knuth's Algorithm S).
		share := min(float64(free)/float64(unseen), float64(places)/float64(len(providers)-i))
		drawn := float64(random.Uint64()>>11) < share*(1<<53)
		if size <= free && (fresh || drawn) {
			chosen, free = append(chosen, p), free-size
		}
		unseen -= size
	}
	return chosen
}
