// Package kadtest makes the peers and records that tests of the pure packages
// share. Its addresses never reach a socket.
package kadtest

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Epoch is a time for tests to start at.
const Epoch = kadt.Time(1_800_000_000e9)

// Addr parses a multiaddress, and panics if it is invalid.
func Addr(text string) kadt.Addr {
	addr, err := kadt.ParseAddr(ma.StringCast(text).Bytes())
	if err != nil {
		panic(err)
	}
	return addr
}

// ID returns the i-th of a series of peer IDs.
func ID(i int) peer.ID {
	digest := kadt.KeyOf(fmt.Sprint("peer ", i))
	return peer.ID("\x12\x20" + string(digest[:]))
}

// Peer returns the i-th of a series of peers, each in a public /16 of its own.
func Peer(i int) *kadt.Peer {
	return At(kadt.NewPeer(ID(i)), fmt.Sprintf("/ip4/%d.%d.0.1/tcp/4001", 74+i/256%20, i%256))
}

// At returns p at other addresses.
func At(p *kadt.Peer, addrs ...string) *kadt.Peer {
	var parsed []kadt.Addr
	for _, text := range addrs {
		parsed = append(parsed, Addr(text))
	}
	return kadt.NewPeer(p.ID(), parsed...)
}

// Nearest returns peers 1 to n in order of distance from key.
func Nearest(key kadt.Key, n int) []*kadt.Peer {
	peers := make([]*kadt.Peer, n)
	for i := range peers {
		peers[i] = Peer(i + 1)
	}
	return Sorted(key, peers)
}

// Sorted returns a copy of peers in order of distance from key.
func Sorted(key kadt.Key, peers []*kadt.Peer) []*kadt.Peer {
	return slices.SortedFunc(slices.Values(peers), func(a, b *kadt.Peer) int { return key.Xor(a.Key()).Compare(key.Xor(b.Key())) })
}

// InBucket returns the first n peers that share exactly depth bits with key.
func InBucket(key kadt.Key, depth, n int) (peers []*kadt.Peer) {
	for i := 1; len(peers) < n; i++ {
		if key.CommonPrefixLength(kadt.KeyOf(string(ID(i)))) == depth {
			peers = append(peers, Peer(i))
		}
	}
	return peers
}

// IDs returns the peers' IDs.
func IDs(peers []*kadt.Peer) (ids []peer.ID) {
	for _, p := range peers {
		ids = append(ids, p.ID())
	}
	return ids
}

// Of returns the commands of one kind.
func Of(kind kadt.CommandKind, commands []kadt.Command) []kadt.Command {
	return slices.DeleteFunc(slices.Clone(commands), func(cmd kadt.Command) bool { return cmd.Kind != kind })
}

// To returns the peers of the commands of one kind.
func To(kind kadt.CommandKind, commands []kadt.Command) (ids []peer.ID) {
	for _, cmd := range Of(kind, commands) {
		ids = append(ids, cmd.Peer.ID())
	}
	return ids
}

// Unranked is a validator that takes any value and ranks none above another.
type Unranked struct{}

// Validate implements go-libp2p-record's Validator.
func (Unranked) Validate(string, []byte) error { return nil }

// Select implements go-libp2p-record's Validator.
func (Unranked) Select(string, [][]byte) (int, error) { return 0, nil }

// Versions is a validator for values that start with "v". The greater is better.
type Versions struct{}

// Validate implements go-libp2p-record's Validator.
func (Versions) Validate(_ string, value []byte) error {
	if !bytes.HasPrefix(value, []byte("v")) {
		return errors.New("not a version")
	}
	return nil
}

// Select implements go-libp2p-record's Validator.
func (Versions) Select(_ string, values [][]byte) (best int, _ error) {
	for i, value := range values {
		if bytes.Compare(value, values[best]) > 0 {
			best = i
		}
	}
	return best, nil
}
