package netadapter

import (
	"fmt"
	"math"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/kadenza-dht/kadenza/kadt"
)

// The fields that Kadenza has added to a message. docs/wire.md specifies them.
const (
	fieldUndialable = 778
	fieldLifetime   = 779
	fieldStamp      = 780
	fieldWithdraws  = 781
	fieldWithdrew   = 782
	fieldWatch      = 783

	fieldWatchVersion  = 1
	fieldWatchHold     = 2
	fieldWatchHolds    = 3
	fieldWatchListings = 4

	fieldListingPeer       = 1
	fieldListingWithdrawn  = 2
	fieldListingStamp      = 3
	fieldListingAddrsStamp = 4
)

// maxWithdraws bounds the keys of one message. To ignore the rest would be to confirm them.
const maxWithdraws = 4096

func appendExtensions(b []byte, m *kadt.Message) []byte {
	b = appendNumber(b, fieldUndialable, protowire.EncodeBool(m.Undialable))
	b = appendNumber(b, fieldLifetime, inUnits(m.Lifetime, time.Second))
	b = appendNumber(b, fieldStamp, m.Stamp)
	for _, key := range m.Withdraws {
		b = appendField(b, fieldWithdraws, key)
	}
	b = appendNumber(b, fieldWithdrew, protowire.EncodeBool(m.Withdrew))
	if m.Watch == nil {
		return b
	}
	return protowire.AppendBytes(protowire.AppendTag(b, fieldWatch, protowire.BytesType), encodeWatch(m.Watch))
}

func encodeWatch(w *kadt.Watch) []byte {
	b := appendNumber(nil, fieldWatchVersion, w.Version)
	b = appendNumber(b, fieldWatchHold, inUnits(w.Hold, time.Millisecond))
	b = appendNumber(b, fieldWatchHolds, protowire.EncodeBool(w.Holds))
	var entry []byte
	for _, l := range w.Listings {
		entry = appendPeers(entry[:0], fieldListingPeer, []*kadt.Peer{l.Peer})
		entry = appendNumber(entry, fieldListingWithdrawn, protowire.EncodeBool(l.Withdrawn))
		entry = appendNumber(appendNumber(entry, fieldListingStamp, l.Stamp), fieldListingAddrsStamp, l.AddrsStamp)
		b = protowire.AppendBytes(protowire.AppendTag(b, fieldWatchListings, protowire.BytesType), entry)
	}
	return b
}

// inUnits rounds down, but never to zero, which would mean that there is no limit.
func inUnits(d, unit time.Duration) uint64 {
	if d <= 0 {
		return 0
	}
	return uint64(min(max(d/unit, 1), math.MaxUint32))
}

func appendNumber(b []byte, field protowire.Number, n uint64) []byte {
	if n == 0 {
		return b
	}
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.VarintType), n)
}

func (f field) is(number protowire.Number, kind protowire.Type) bool {
	return f.number == number && f.kind == kind
}

func (d *decoder) decodeExtension(f field, m *kadt.Message) error {
	switch {
	case f.is(fieldUndialable, protowire.VarintType):
		m.Undialable = f.varint != 0
	case f.is(fieldLifetime, protowire.VarintType):
		m.Lifetime = time.Duration(uint32(f.varint)) * time.Second
	case f.is(fieldStamp, protowire.VarintType):
		m.Stamp = f.varint
	case f.is(fieldWithdraws, protowire.BytesType):
		if len(m.Withdraws) == maxWithdraws {
			return fmt.Errorf("%w: it withdraws more than %d keys", errOversized, maxWithdraws)
		}
		m.Withdraws = append(m.Withdraws, string(f.bytes))
	case f.is(fieldWithdrew, protowire.VarintType):
		m.Withdrew = f.varint != 0
	case f.is(fieldWatch, protowire.BytesType):
		if m.Watch == nil {
			m.Watch = &kadt.Watch{}
		}
		return d.decodeWatch(f.bytes, m.Locality, m.Watch)
	}
	return nil
}

func (d *decoder) decodeWatch(b []byte, locality kadt.Locality, w *kadt.Watch) error {
	for read := len(w.Listings); len(b) > 0; {
		f, rest, err := nextField(b)
		if err != nil {
			return err
		}
		b = rest
		switch {
		case f.is(fieldWatchVersion, protowire.VarintType):
			w.Version = f.varint
		case f.is(fieldWatchHold, protowire.VarintType):
			w.Hold = time.Duration(uint32(f.varint)) * time.Millisecond
		case f.is(fieldWatchHolds, protowire.VarintType):
			w.Holds = f.varint != 0
		case f.is(fieldWatchListings, protowire.BytesType) && read < kadt.MaxListings:
			read++
			if l := d.decodeListing(f.bytes, locality); l.Peer != nil {
				w.Listings = append(w.Listings, l)
			}
		}
	}
	return nil
}

// decodeListing returns one without a peer for a bad entry.
func (d *decoder) decodeListing(b []byte, locality kadt.Locality) (l kadt.Listing) {
	var entry []byte
	for len(b) > 0 {
		f, rest, err := nextField(b)
		if err != nil {
			return kadt.Listing{}
		}
		b = rest
		switch {
		case f.is(fieldListingPeer, protowire.BytesType):
			entry = f.bytes
		case f.is(fieldListingWithdrawn, protowire.VarintType):
			l.Withdrawn = f.varint != 0
		case f.is(fieldListingStamp, protowire.VarintType):
			l.Stamp = f.varint
		case f.is(fieldListingAddrsStamp, protowire.VarintType):
			l.AddrsStamp = f.varint
		}
	}
	var room [1]*kadt.Peer
	for _, p := range d.appendPeer(room[:0], entry, locality) {
		l.Peer = p
	}
	return l
}
