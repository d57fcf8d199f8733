package record

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"hash/crc32"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// formatVersion covers every entry under a store's root. docs/formats.md
// describes them.
const formatVersion = 4

// The parts of a store, each under the root.
const (
	versionEntry     = "version"
	tableEntry       = "table"
	cursorEntry      = "cursor"
	keptFolder       = "k/"
	valueFolder      = "v/"
	providersFolder  = "p/"
	overflowFolder   = "o/"
	serversFolder    = "s/"
	addressFolder    = "a/"
	withdrawalFolder = "w/"
	ledgerFolder     = "l/"
)

var (
	errCorrupt = errors.New("the entry is damaged")
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// rootOf keeps the swarms that share a datastore apart.
func rootOf(swarm kadt.Swarm) string {
	hash := kadt.KeyOf(swarm.Protocol)
	return "/kadenza/" + base64.RawURLEncoding.EncodeToString(hash[:6]) + "/"
}

func (s *Store) path(entry string) datastore.Key { return datastore.RawKey(s.root + entry) }

// pathOf names an entry by a Kademlia key, which is short whatever its preimage.
func (s *Store) pathOf(folder string, key kadt.Key) datastore.Key {
	var room [96]byte
	path := append(append(room[:0], s.root...), folder...)
	return datastore.RawKey(string(base64.RawURLEncoding.AppendEncode(path, key[:])))
}

// seal ends an entry with its checksum.
func seal(entry []byte) []byte {
	return binary.BigEndian.AppendUint32(entry, crc32.Checksum(entry, castagnoli))
}

func appendTime(entry []byte, t kadt.Time) []byte {
	return binary.BigEndian.AppendUint64(entry, uint64(t))
}

func appendField[T ~string | ~[]byte](entry []byte, field T) []byte {
	return append(binary.AppendUvarint(entry, uint64(len(field))), field...)
}

func appendPeer(entry []byte, p *kadt.Peer) []byte {
	entry = binary.AppendUvarint(appendField(entry, p.ID()), uint64(len(p.Addrs())))
	for _, a := range p.Addrs() {
		entry = appendField(entry, a.Raw())
	}
	return entry
}

// reader takes an entry apart. After the first error it yields zero values.
type reader struct {
	rest []byte
	err  error
}

// unseal checks an entry's checksum.
func unseal(entry []byte) reader {
	end := len(entry) - crc32.Size
	if end < 0 || binary.BigEndian.Uint32(entry[end:]) != crc32.Checksum(entry[:end], castagnoli) {
		return reader{err: errCorrupt}
	}
	return reader{rest: entry[:end]}
}

func (r *reader) more() bool { return len(r.rest) > 0 }

func (r *reader) take(n uint64) []byte {
	if n > uint64(len(r.rest)) {
		*r = reader{err: errCorrupt}
		return nil
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) number() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		*r = reader{err: errCorrupt}
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

func (r *reader) field() []byte { return r.take(r.number()) }

func (r *reader) time() kadt.Time {
	if b := r.take(8); b != nil {
		return kadt.Time(binary.BigEndian.Uint64(b))
	}
	return 0
}

func (r *reader) peer() *kadt.Peer {
	id := peer.ID(r.field())
	var addrs []kadt.Addr
	for n := r.number(); n > 0 && r.err == nil; n-- {
		// An address of a kind that this build does not know costs only itself.
		if a, err := kadt.ParseAddr(r.field()); err == nil {
			addrs = append(addrs, a)
		}
	}
	return kadt.NewPeer(id, addrs...)
}
