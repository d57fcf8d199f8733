package query

import (
	"encoding/binary"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// mark is sixteen bits that stand for one holder of one item. A publisher stores the marks
// with the item, and so knows after any change which of the closest servers lack it. One
// newcomer in 3,000 has the mark of a holder, and gets that item only with the next cycle.
type mark uint16

// markOf mixes both keys, so that two servers which share a mark do so for one item only.
func markOf(server, item kadt.Key) mark {
	return mark((binary.BigEndian.Uint64(server[8:]) * (item.Head() | 1)) >> 48)
}

// encodeMarks sorts marks, so that the same holders always give the same bytes.
func encodeMarks(marks []mark) (encoded []byte) {
	slices.Sort(marks)
	for _, m := range marks {
		encoded = binary.BigEndian.AppendUint16(encoded, uint16(m))
	}
	return encoded
}

// marked reports whether a server is among an item's holders.
func marked(item *kadt.Item, server *kadt.Peer) bool {
	want := markOf(server.Key(), item.Target.Key)
	for rest := item.Marks; len(rest) >= 2; rest = rest[2:] {
		if mark(binary.BigEndian.Uint16(rest)) == want {
			return true
		}
	}
	return false
}

// spotCheck returns the question that shows whether a server still has an item.
func spotCheck(item *kadt.Item, tag kadt.Tag) *kadt.Message {
	question := &kadt.Message{Type: kadt.GetProviders, Key: item.Target.Preimage, Tag: tag}
	if item.Value != nil {
		question.Type = kadt.GetValue
	}
	return question
}

// finding is what the reply to a spot check shows.
type finding uint8

const (
	stillHeld finding = iota
	lost
	unclear // the reply has so many providers that it may have had no room for us
)

func findingOf(reply *kadt.Message, self kadt.Key, cfg *kadt.Config) finding {
	const overhead = 4 // of a field on the wire
	size := 0
	for _, p := range reply.Providers {
		if p.Key() == self {
			return stillHeld
		}
		size += len(p.ID()) + 2*overhead
		for _, addr := range p.Addrs() {
			size += len(addr.Raw()) + overhead
		}
	}
	switch {
	case reply.Type == kadt.GetValue && reply.Record != nil:
		return stillHeld
	case size >= cfg.MaxProviderReply/3: // providers get half of a reply at least
		return unclear
	default:
		return lost
	}
}
