package record

import (
	"encoding/base64"
	"strings"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// providerIndex says which keys have providers, and names the provider of each that has only one. Most
// announcements are for a new key or renew such a one, and most requests are for a key without any. None
// of those has to read the datastore. It takes about 20 bytes for each key.
type providerIndex map[keyHead]accountNumber

// keyHead is the first 64 bits of a key, in a form that needs no padding beside an accountNumber.
type keyHead [2]uint32

// accountNumber stands for a peer while it has an account.
type accountNumber uint32

// several stands for the providers of a key whose entry must be read.
const several accountNumber = 0

func headOf(key kadt.Key) keyHead { return keyHead{uint32(key.Head() >> 32), uint32(key.Head())} }

// indexChange is what a transaction has left in the entry of a key.
type indexChange struct {
	key keyHead
	all []announcement
}

// index notes the announcements of a key's entry. The caller holds mu, or is opening the store.
func (s *Store) index(key keyHead, all []announcement) {
	switch {
	case len(all) == 0:
		delete(s.provided, key)
	case len(all) == 1 && s.accounts[peer.ID(all[0].id)] != nil:
		s.provided[key] = s.accounts[peer.ID(all[0].id)].number
	default:
		s.provided[key] = several
	}
}

func (s *Store) hasProviders(key kadt.Key) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	_, has := s.provided[headOf(key)]
	return has
}

// keyAt undoes [Store.pathOf].
func keyAt(name string) (key kadt.Key, err error) {
	raw, err := base64.RawURLEncoding.DecodeString(name)
	if err != nil || len(raw) != len(key) {
		return key, errCorrupt
	}
	return kadt.Key(raw), nil
}

// nameOf is [datastore.Key.BaseNamespace] without its allocation, for scans of the whole store.
func nameOf(path datastore.Key) string {
	return path.String()[strings.LastIndexByte(path.String(), '/')+1:]
}
