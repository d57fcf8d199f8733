package sends

import (
	"bytes"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

func (r *request) superseded() bool {
	return r.putsValue() && slices.Contains(r.sender.Superseded, r.message.Key)
}

// dropWithdrawn takes the keys that have been withdrawn out of an announcement, and reports whether none is left.
// Servers of other implementations would take it for a renewal.
func (r *request) dropWithdrawn() (empty bool) {
	withdrawn := func(m *kadt.Message) bool { return m.Type == kadt.AddProvider && r.sender.Withdrawn[m.Key] }
	switch {
	case r.sender.Withdrawn == nil || r.message == nil:
		return false
	case r.batch == nil:
		return withdrawn(r.message)
	default:
		r.batch = slices.DeleteFunc(slices.Clone(r.batch), withdrawn)
		return len(r.batch) == 0
	}
}

// overtakes reports whether a PUT_VALUE could arrive before another value that is on
// its way to the same peer under the same key. Each request has a stream of its own.
func (m *Machine) overtakes(r *request) bool {
	return r.putsValue() && slices.ContainsFunc(m.puts, func(earlier *request) bool {
		sameRecord := earlier.line == r.line && earlier.message.Key == r.message.Key
		return sameRecord && !bytes.Equal(earlier.message.Record.Value, r.message.Record.Value)
	})
}

func (r *request) putsValue() bool { return r.message != nil && r.message.Type == kadt.PutValue }

// endPut readies the writes that may have waited for r.
func (m *Machine) endPut(r *request) {
	m.puts = slices.DeleteFunc(m.puts, func(other *request) bool { return other == r })
	for later := m.laterPuts.head; later != nil; {
		next := later.next
		if later.line == r.line {
			m.ready.queues[later.priority].push(later)
		}
		later = next
	}
}
