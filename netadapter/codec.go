package netadapter

import (
	"errors"
	"fmt"
	"hash/maphash"
	"math"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

// Peers make up most of the traffic, so messages are read and written with
// protowire. That allocates nothing for a reply, and stops at our limits where
// generated code would build all that a frame of 4 MiB can describe. The tests
// hold both directions to the generated code.

// The field numbers of the schema.
const (
	fieldType         = 1
	fieldKey          = 2
	fieldRecord       = 3
	fieldCloser       = 8
	fieldProviders    = 9
	fieldClusterLevel = 10
	fieldStatus       = 11 // nim-libp2p's, in the reply to an ADD_PROVIDER

	fieldPeerID    = 1
	fieldPeerAddrs = 2
)

const (
	// maxAddrsRead bounds the addresses of one entry that are looked at.
	maxAddrsRead = 4 * kadt.MaxAddrs
	// maxIDSize is above any peer ID in use.
	maxIDSize = 128
	// The cache of entries has cacheSlots places, for entries up to maxCached bytes.
	cacheSlots = 1024
	maxCached  = 2048
	// rustClusterLevel is what rust-libp2p, and no other implementation, puts in that unused field of its replies.
	rustClusterLevel = 9
)

var errMalformed = errors.New("malformed message")

// appendFrame appends a message behind its length.
func appendFrame(frame []byte, m *kadt.Message) []byte {
	var record []byte
	size := 0
	if m.Type != 0 {
		size += 1 + protowire.SizeVarint(uint64(m.Type))
	}
	if m.Key != "" {
		size += sizeField(len(m.Key))
	}
	if m.Record != nil {
		record = encodeRecord(m.Record)
		size += sizeField(len(record))
	}
	for _, peers := range [...][]*kadt.Peer{m.Closer, m.Providers} {
		for _, p := range peers {
			size += sizeField(sizePeer(p))
		}
	}

	var room [32]byte
	extensions := appendExtensions(room[:0], m)
	size += len(extensions)
	frame = protowire.AppendVarint(frame, uint64(size))
	if m.Type != 0 {
		frame = protowire.AppendVarint(protowire.AppendTag(frame, fieldType, protowire.VarintType), uint64(m.Type))
	}
	if m.Key != "" {
		frame = appendField(frame, fieldKey, m.Key)
	}
	if m.Record != nil {
		frame = protowire.AppendBytes(protowire.AppendTag(frame, fieldRecord, protowire.BytesType), record)
	}
	frame = appendPeers(appendPeers(frame, fieldCloser, m.Closer), fieldProviders, m.Providers)
	return append(frame, extensions...)
}

func encodeRecord(r *kadt.Record) []byte {
	wire := &pb.Record{Key: []byte(r.Key), Value: r.Value, Stamp: r.Stamp}
	if r.TTL > 0 {
		wire.Ttl = uint32(min(max(r.TTL/time.Second, 1), math.MaxUint32))
	}
	if r.Received != 0 {
		wire.TimeReceived = time.Unix(0, int64(r.Received)).UTC().Format(time.RFC3339Nano)
	}
	encoded, _ := proto.Marshal(wire) // fails only on a string that is not UTF-8
	return append(encoded, r.Extra...)
}

func appendPeers(frame []byte, field protowire.Number, peers []*kadt.Peer) []byte {
	for _, p := range peers {
		frame = protowire.AppendVarint(protowire.AppendTag(frame, field, protowire.BytesType), uint64(sizePeer(p)))
		frame = appendField(frame, fieldPeerID, string(p.ID()))
		for _, a := range p.Addrs() {
			frame = appendField(frame, fieldPeerAddrs, a.Raw())
		}
	}
	return frame
}

func appendField(frame []byte, field protowire.Number, value string) []byte {
	return protowire.AppendString(protowire.AppendTag(frame, field, protowire.BytesType), value)
}

func sizeField(n int) int { return 1 + protowire.SizeBytes(n) }

func sizePeer(p *kadt.Peer) int {
	size := sizeField(len(p.ID()))
	for _, a := range p.Addrs() {
		size += sizeField(len(a.Raw()))
	}
	return size
}

// decoder reads messages for one swarm. It is safe for concurrent use.
type decoder struct {
	swarm kadt.Swarm
	// The same entries come again and again, and parsing addresses is dear.
	seed  maphash.Seed
	cache [cacheSlots]atomic.Pointer[cachedPeer]
}

type cachedPeer struct {
	entry    string
	locality kadt.Locality
	peer     *kadt.Peer
}

// decode fills in m, reusing its slices, from a frame that has come over a connection of some locality.
// Nothing in m refers to the frame. One bad address or peer entry costs that entry alone.
func (d *decoder) decode(frame []byte, locality kadt.Locality, m *kadt.Message) error {
	*m = kadt.Message{Closer: m.Closer[:0], Providers: m.Providers[:0], Locality: locality}
	var record *pb.Record
	var key []byte
	var closer, providers int
	for len(frame) > 0 {
		f, rest, err := nextField(frame)
		if err != nil {
			return err
		}
		frame = rest
		switch {
		case f.number == fieldType && f.kind == protowire.VarintType:
			m.Type = kadt.MessageType(f.varint)
		case f.number >= fieldUndialable:
			if err := d.decodeExtension(f, m); err != nil {
				return err
			}
		case f.number == fieldClusterLevel && f.kind == protowire.VarintType:
			m.OmitsRequester = f.varint == rustClusterLevel
		case f.kind != protowire.BytesType:
		case f.number == fieldKey:
			key = f.bytes
		case f.number == fieldRecord:
			if record == nil {
				record = &pb.Record{}
			}
			if err := (proto.UnmarshalOptions{Merge: true}).Unmarshal(f.bytes, record); err != nil {
				return fmt.Errorf("%w: %w", errMalformed, err)
			}
		case f.number == fieldCloser && closer < kadt.MaxCloser:
			m.Closer, closer = d.appendPeer(m.Closer, f.bytes, locality), closer+1
		case f.number == fieldProviders && providers < kadt.MaxProviders:
			m.Providers, providers = d.appendPeer(m.Providers, f.bytes, locality), providers+1
		}
	}
	m.Key = string(key)
	if record != nil {
		m.Record = &kadt.Record{Key: string(record.GetKey()), Value: record.GetValue(), Stamp: record.GetStamp()}
		m.Record.TTL, m.Record.Extra = time.Duration(record.GetTtl())*time.Second, string(record.ProtoReflect().GetUnknown())
		if received, err := time.Parse(time.RFC3339Nano, record.GetTimeReceived()); err == nil {
			m.Record.Received = kadt.Time(received.UnixNano())
		}
	}
	return nil
}

func (d *decoder) appendPeer(peers []*kadt.Peer, entry []byte, locality kadt.Locality) []*kadt.Peer {
	slot := &d.cache[(maphash.Bytes(d.seed, entry)+uint64(locality))%cacheSlots]
	if cached := slot.Load(); cached != nil && cached.locality == locality && cached.entry == string(entry) {
		return append(peers, cached.peer)
	}
	p := d.decodePeer(entry, locality)
	if p == nil {
		return peers
	}
	if len(entry) <= maxCached {
		slot.Store(&cachedPeer{string(entry), locality, p})
	}
	return append(peers, p)
}

// decodePeer returns nil for a bad entry. Addresses outside the swarm's scope, or of no use to us,
// are left out, so that they use up none of the peer's places.
func (d *decoder) decodePeer(entry []byte, locality kadt.Locality) *kadt.Peer {
	var room [kadt.MaxAddrs]kadt.Addr
	var rawID []byte
	addrs, read := room[:0], 0
	for len(entry) > 0 {
		f, rest, err := nextField(entry)
		if err != nil {
			return nil
		}
		entry = rest
		switch {
		case f.kind != protowire.BytesType:
		case f.number == fieldPeerID:
			rawID = f.bytes
		case f.number == fieldPeerAddrs && read < maxAddrsRead:
			read++
			if a, err := kadt.ParseAddr(f.bytes); err == nil && d.swarm.Allows(a) && locality.Allows(a) {
				addrs = append(addrs, a)
			}
		}
	}
	if len(rawID) > maxIDSize {
		return nil
	}
	id, err := peer.IDFromBytes(rawID)
	if err != nil {
		return nil
	}
	return kadt.NewPeer(id, addrs...)
}

type field struct {
	number protowire.Number
	kind   protowire.Type
	varint uint64
	bytes  []byte
}

func nextField(b []byte) (f field, rest []byte, err error) {
	var n int
	f.number, f.kind, n = protowire.ConsumeTag(b)
	if n >= 0 && f.number > protowire.MaxValidNumber {
		return f, nil, fmt.Errorf("%w: field number %d", errMalformed, f.number)
	} else if n >= 0 {
		b = b[n:]
		switch f.kind {
		case protowire.VarintType:
			f.varint, n = protowire.ConsumeVarint(b)
		case protowire.BytesType:
			f.bytes, n = protowire.ConsumeBytes(b)
		default:
			n = protowire.ConsumeFieldValue(f.number, f.kind, b)
		}
	}
	if n < 0 {
		return f, nil, fmt.Errorf("%w: %w", errMalformed, protowire.ParseError(n))
	}
	return f, b[n:], nil
}
