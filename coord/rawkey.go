package coord

import (
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
)

// rawKeyCodec marks the CIDs of [RawKey]. It is in multicodec's range for private use.
const rawKeyCodec = 0x306b64

// RawKey wraps a provider key that is no multihash, of 1 to 80 bytes, for the calls that take a CID.
// The key goes on the wire as it is. Only a swarm of one's own takes such keys.
//
// The calls that take multihashes need no wrapper: give them multihash.Multihash(key).
func RawKey(key []byte) cid.Cid {
	wrapped, _ := multihash.Encode(key, multihash.IDENTITY) // never fails
	return cid.NewCidV1(rawKeyCodec, wrapped)
}

// providerKey returns what stands for a CID on the wire.
func providerKey(content cid.Cid) string {
	if content.Type() == rawKeyCodec {
		if wrapped, err := multihash.Decode(content.Hash()); err == nil && wrapped.Code == multihash.IDENTITY {
			return string(wrapped.Digest)
		}
	}
	return string(content.Hash())
}
