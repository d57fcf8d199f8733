package kadt

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"math/bits"

	"github.com/ipfs/go-libdht/kad"
)

// Key is a point in the keyspace, or the XOR distance between two points.
type Key [sha256.Size]byte

var _ kad.Key[Key] = Key{}

// KeyOf hashes a peer ID, multihash or record key into the keyspace.
func KeyOf(preimage string) Key {
	var room [80]byte // so that a peer ID or a multihash needs no allocation
	return sha256.Sum256(append(room[:0], preimage...))
}

// BitLen returns 256.
func (k Key) BitLen() int { return 8 * len(k) }

// Bit returns bit i, counted from the most significant.
func (k Key) Bit(i int) uint { return uint(k[i/8]>>(7-i%8)) & 1 }

// Xor returns the distance between two keys.
func (k Key) Xor(other Key) Key {
	for i := 0; i < len(k); i += 8 {
		word := binary.NativeEndian.Uint64(k[i:]) ^ binary.NativeEndian.Uint64(other[i:])
		binary.NativeEndian.PutUint64(k[i:], word)
	}
	return k
}

// CommonPrefixLength counts the leading bits that two keys share.
func (k Key) CommonPrefixLength(other Key) int {
	for i := 0; i < len(k); i += 8 {
		if diff := binary.BigEndian.Uint64(k[i:]) ^ binary.BigEndian.Uint64(other[i:]); diff != 0 {
			return 8*i + bits.LeadingZeros64(diff)
		}
	}
	return k.BitLen()
}

// Compare orders keys as big-endian numbers.
func (k Key) Compare(other Key) int { return bytes.Compare(k[:], other[:]) }

// CompareDistance is negative if a is closer to k than b is, positive if b is
// closer, and zero if a and b are the same key.
func (k Key) CompareDistance(a, b Key) int { return k.Xor(a).Compare(k.Xor(b)) }

// Head returns the first 64 bits. They place a key, or measure a distance,
// finely enough for everything but telling two keys apart.
func (k Key) Head() uint64 { return binary.BigEndian.Uint64(k[:]) }

// String returns the key in hexadecimal.
func (k Key) String() string { return hex.EncodeToString(k[:]) }
