package serve

import (
	"math/rand/v2"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// getProviders keeps the reply within Config.MaxProviderReply. Providers get what the closer
// peers leave, and half of it at least.
func (s *Server) getProviders(now kadt.Time, key kadt.Key, reply *kadt.Message) error {
	// Any key of a valid size may be asked for, even one that nobody can announce.
	if err := record.CheckProviderKey(kadt.Swarm{}, reply.Key); err != nil {
		return err
	}
	providers, random, err := s.Store.SomeProviders(reply.Providers, now, key)
	reply.Providers = providers
	if err != nil || len(providers) == 0 {
		return err
	}
	const header = 16 // the length prefix, the type and the key's tag
	room := min(s.Config.MaxProviderReply, s.Config.MaxFrameSize) - header - len(reply.Key)
	forCloser := sizeOf(reply.Closer)
	reply.Providers = choose(providers, max(room-forCloser, room/2), random)
	reply.Closer = fit(reply.Closer, room-sizeOf(reply.Providers))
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
	const field = 3 // a tag and a length below 16 KiB
	size := 1 + 2*field + len(p.ID())
	for _, a := range p.Addrs() {
		size += field + len(a.Raw())
	}
	return size
}
