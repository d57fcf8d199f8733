package kadt

import (
	"crypto/sha256"
	"encoding/binary"
)

// Target is a key to look up. It carries its preimage, because that is what
// the wire takes.
type Target struct {
	Preimage string
	Key      Key
}

// NewTarget hashes a peer ID, multihash or record key.
func NewTarget(preimage string) Target { return Target{Preimage: preimage, Key: KeyOf(preimage)} }

// maxSearchBits bounds the work of TargetUnder: a prefix of n bits takes 2^n
// hashes on average.
const maxSearchBits = 16

// TargetUnder finds a target whose key starts with the first n bits of head.
// Its preimage is shaped as a peer ID, and depends on salt without revealing
// it. A prefix of more than 16 bits is refused.
func TargetUnder(head uint64, n int, salt uint64) (t Target, ok bool) {
	if n > maxSearchBits {
		return Target{}, false
	}
	// A peer ID may be any SHA-256 multihash: code, length, digest.
	id := [2 + sha256.Size]byte{0x12, sha256.Size}
	binary.BigEndian.PutUint64(id[2:], salt)
	seed := sha256.Sum256(id[:])
	copy(id[2:], seed[:])

	for try := range uint32(32) << n { // misses once in e^32
		binary.BigEndian.PutUint32(id[2:], try)
		if key := Key(sha256.Sum256(id[:])); (key.Head()^head)>>(64-n) == 0 {
			return Target{Preimage: string(id[:]), Key: key}, true
		}
	}
	return Target{}, false
}
