package replica

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Mark is sixteen bits that stand for one holder of one item. A publisher stores the marks
// with the item, and so knows after any change which of the closest servers lack it. One
// newcomer in 3,000 has the mark of a holder. If that has left, it gets the item only with the next cycle.
type Mark uint16

// MarkOf mixes both keys, so that two servers which share a mark do so for one item only.
func MarkOf(server, item kadt.Key) Mark {
	return Mark((binary.BigEndian.Uint64(server[8:]) * (item.Head() | 1)) >> 48)
}

// EncodeMarks sorts marks, so that the same holders always give the same bytes.
func EncodeMarks(marks []Mark) (encoded []byte) {
	slices.Sort(marks)
	for _, m := range marks {
		encoded = binary.BigEndian.AppendUint16(encoded, uint16(m))
	}
	return encoded
}

// Marked reports whether a server is among an item's holders.
func Marked(item *kadt.Item, server *kadt.Peer) bool {
	return countMark(item, MarkOf(server.Key(), item.Target.Key)) > 0
}

func countMark(item *kadt.Item, mark Mark) (n int) {
	for rest := item.Marks; len(rest) >= 2; rest = rest[2:] {
		if Mark(binary.BigEndian.Uint16(rest)) == mark {
			n++
		}
	}
	return n
}

// Ambiguous returns the marks that more of some servers have than an item has holders with them.
func Ambiguous(item *kadt.Item, marks []Mark) (ambiguous []Mark) {
	slices.Sort(marks)
	for i := 1; i < len(marks); i++ {
		if marks[i] != marks[i-1] {
			continue
		}
		first, _ := slices.BinarySearch(marks, marks[i])
		if countMark(item, marks[i]) <= i-first {
			ambiguous = append(ambiguous, marks[i])
		}
	}
	return ambiguous
}

// SpotCheck returns the question that shows whether a server still has an item.
func SpotCheck(item *kadt.Item, tag kadt.Tag) *kadt.Message {
	question := &kadt.Message{Type: kadt.GetProviders, Key: item.Target.Preimage, Tag: tag}
	if item.Value != nil {
		question.Type = kadt.GetValue
	}
	return question
}

// Finding is what the reply to a spot check shows.
type Finding uint8

// The findings.
const (
	StillHeld Finding = iota
	Gone
	Differs // it has another value, which may be later or forged
	Unclear // the reply has so many providers that it may have had no room for us, or its server never lists us
)

// FindingOf takes the reply to a spot check. digest is the [Digest] of the item's value.
func FindingOf(reply *kadt.Message, digest [sha256.Size]byte, self kadt.Key, cfg *kadt.Config) Finding {
	const overhead = 4 // of a field on the wire
	size := 0
	for _, p := range reply.Providers {
		if p.Key() == self {
			return StillHeld
		}
		size += len(p.ID()) + 2*overhead
		for _, addr := range p.Addrs() {
			size += len(addr.Raw()) + overhead
		}
	}
	switch {
	case reply.Type == kadt.GetValue && reply.Record != nil && Digest(reply.Record.Value) == digest:
		return StillHeld
	case reply.Type == kadt.GetValue && reply.Record != nil:
		return Differs
	case reply.Type == kadt.GetProviders && reply.OmitsRequester:
		return Unclear
	case size >= cfg.MaxProviderReply/3: // providers get half of a reply at least
		return Unclear
	default:
		return Gone
	}
}
