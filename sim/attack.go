package sim

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// The kinds of attack. All attackers collude: they name only each other, confirm
// every write and keep none.
const (
	// Censor surrounds each of the first Keys of [Key] with Identities, each in a
	// subnet of its own.
	Censor = "censor"
	// Eclipse has Identities from a few Subnets connect to each node that starts,
	// before it reaches its bootstrap peers.
	Eclipse = "eclipse"
	// Misroute makes a Share of the world's servers hostile.
	Misroute = "misroute"
	// Flood makes a Share of the world's servers fill the caches of all who ask them anything.
	// They name Identities around each of the first Keys of [Key], which are in no table,
	// and as many peers there that do not exist.
	Flood = "flood"
)

// Attack describes the adversary. Its zero value is none.
type Attack struct {
	Kind       string
	Identities int
	Keys       int
	// Spread puts a censor's identities anywhere inside the radius that should hold
	// k servers. Otherwise they are closer than any honest one.
	Spread bool
	// FalseProviders is how many made-up providers each attacker returns.
	FalseProviders int
	Subnets        int
	Share          float64
}

func (a Attack) validate(w World) error {
	errs := []error{within("Attack.FalseProviders", a.FalseProviders, 0, kadt.MaxProviders)}
	switch a.Kind {
	case "":
		return nil
	case Censor, Flood:
		if a.Kind == Flood {
			errs = append(errs, within("Attack.Share", a.Share, 0.001, 0.9))
		}
		errs = append(errs, within("Attack.Identities", a.Identities, 1, 1000), within("Attack.Keys", a.Keys, 1, 1000))
		// Placing an identity takes about as many hashes as there are servers.
		if float64(a.Identities)*float64(a.Keys)*float64(w.Nodes) > 2e9 {
			errs = append(errs, fmt.Errorf("Attack.Keys is %d: want Keys × Identities × Nodes below 2 billion", a.Keys))
		}
	case Eclipse:
		errs = append(errs, within("Attack.Identities", a.Identities, 1, 100_000), within("Attack.Subnets", a.Subnets, 1, 10_000))
	case Misroute:
		errs = append(errs, within("Attack.Share", a.Share, 0.001, 0.9))
	default:
		return fmt.Errorf("Attack.Kind is %q: want %s, %s, %s or %s", a.Kind, Censor, Eclipse, Misroute, Flood)
	}
	if w.Join && a.Kind != Eclipse {
		errs = append(errs, fieldError("Join", "is true: want false, since %s attackers start inside converged tables", a.Kind))
	}
	return errors.Join(errs...)
}

func (a Attack) misrouters(nodes int) int {
	if a.Kind != Misroute && a.Kind != Flood {
		return 0
	}
	return int(a.Share * float64(nodes))
}

// adversary runs the attack. Its members have no core.
type adversary struct {
	net     *Network
	members keyspace
	// flood is nil but for that attack.
	flood *flood
	// lies are each member's false providers, made up when first asked for.
	lies map[*Node][]*kadt.Peer
}

// Attackers returns the identities of the world's attack.
func (n *Network) Attackers() (peers []*kadt.Peer) {
	for _, member := range n.adversary.members {
		peers = append(peers, member.node.peer)
	}
	return peers
}

func (a *adversary) recruit(n *Network) {
	a.net, a.lies = n, map[*Node][]*kadt.Peer{}
	enlist := func(want func(uint64) bool, addr kadt.Addr) {
		node := n.newNode(n.newID(want), addr, attacker)
		a.members = append(a.members, place{node.peer.Key().Head(), node})
	}
	switch attack := n.world.Attack; attack.Kind {
	case Censor:
		a.surround(enlist)
	case Eclipse:
		subnets := make([][2]byte, attack.Subnets)
		for i := range subnets {
			subnets[i] = n.newSubnet()
		}
		for i := range attack.Identities {
			enlist(nil, n.addrIn(subnets[i%len(subnets)]))
		}
	case Misroute, Flood:
		for range attack.misrouters(n.world.Nodes) {
			enlist(nil, n.newAddr())
		}
	}
	a.members.sort(n)
	if n.world.Attack.Kind == Flood {
		a.flood = a.prepareFlood()
	}
}

// surround places a censor's identities. Each hash is tried for all keys.
func (a *adversary) surround(enlist func(func(uint64) bool, kadt.Addr)) {
	type site struct {
		head, radius uint64
		wanted       int
	}
	n, attack := a.net, a.net.world.Attack
	var sites []site
	for i := range attack.Keys {
		key := kadt.KeyOf(Key(i))
		sites = append(sites, site{key.Head(), a.radius(key), attack.Identities})
	}
	for used := map[[2]byte]bool{}; len(sites) > 0; {
		subnet := n.newSubnet()
		for tries := 0; used[subnet] && tries < 100; tries++ { // they can run out
			subnet = n.newSubnet()
		}
		used[subnet] = true
		var hit int
		enlist(func(head uint64) bool {
			hit = slices.IndexFunc(sites, func(s site) bool { return head^s.head < s.radius })
			return hit >= 0
		}, n.addrIn(subnet))
		sites[hit].wanted--
		if sites[hit].wanted == 0 {
			sites = slices.Delete(sites, hit, hit+1)
		}
	}
}

// radius is the distance from key within which a censor's identities lie.
func (a *adversary) radius(key kadt.Key) uint64 {
	w := &a.net.world
	if w.Attack.Spread {
		return uint64(math.Ldexp(min(float64(w.Config.BucketSize)/float64(w.Nodes), 0.5), 64))
	}
	// A server that happens to lie very close would make the search endless.
	closest := a.net.everyone.closest(key, 1, (*Node).answers)[0]
	return max(closest.peer.Key().Head()^key.Head(), math.MaxUint64/uint64(64*w.Nodes))
}

func (a *adversary) answer(member *Node, request, reply *kadt.Message) {
	n := a.net
	*reply = kadt.Message{Type: request.Type, Key: request.Key, Closer: reply.Closer[:0]}
	if request.Type == kadt.PutValue || request.Type == kadt.AddProvider {
		reply.Record = request.Record
		return
	}
	for _, other := range a.referrals(member, kadt.KeyOf(request.Key)) {
		reply.Closer = append(reply.Closer, other.peer)
	}
	if request.Type == kadt.GetProviders {
		for len(a.lies[member]) < n.world.Attack.FalseProviders {
			a.lies[member] = append(a.lies[member], kadt.NewPeer(n.newID(nil), n.newAddr()))
		}
		// The reply's slices are reused, so it gets a copy.
		reply.Providers = append(reply.Providers, a.lies[member]...)
	}
}

func (a *adversary) referrals(member *Node, key kadt.Key) []*Node {
	if a.flood != nil {
		return a.flood.referrals(a.net, member, key)
	}
	return a.members.closest(key, a.net.world.Config.BucketSize, func(other *Node) bool { return other != member })
}

// headStart is how long a node's bootstrap peers are held back.
func (a *adversary) headStart() time.Duration {
	if a.net.world.Attack.Kind == Eclipse {
		return 5 * time.Second
	}
	return 0
}

// besiege has all members connect to a node that has just started.
func (a *adversary) besiege(victim *process) {
	if a.headStart() == 0 {
		return
	}
	for _, i := range a.net.rng.Perm(len(a.members)) {
		member := a.members[i].node
		a.net.After(a.net.between(0, a.headStart()/2), func() {
			if victim.alive() {
				victim.step(kadt.NewIdentified(member.peer, true, true))
			}
		})
	}
}
