// Package flat has a map from numbers to pointers that finds an entry with one read of memory.
//
// Go's own takes four reads that each wait for the last. In a simulation, where no node stays in the
// processor's cache, that was a tenth of all time.
//
// It is pure.
package flat

import "math/bits"

// Map is open addressing with linear probing. Its zero value is empty. Whoever chooses the keys can
// make them collide, so they must be the caller's own or salted.
type Map[V any] struct {
	// slots has a power of two of them, a quarter at least without a value.
	slots []slot[V]
	size  int
}

type slot[V any] struct {
	key   uint64
	value *V
}

// Len counts the entries.
func (m *Map[V]) Len() int { return m.size }

// home is the slot at which the search for a key begins.
func (m *Map[V]) home(key uint64) int {
	const golden = 0x9e3779b97f4a7c15
	i, _ := bits.Mul64(key*golden, uint64(len(m.slots)))
	return int(i)
}

func (m *Map[V]) after(i int) int { return (i + 1) & (len(m.slots) - 1) }

// find returns the slot that has a key, or would get it.
func (m *Map[V]) find(key uint64) int {
	i := m.home(key)
	for m.slots[i].value != nil && m.slots[i].key != key {
		i = m.after(i)
	}
	return i
}

// Get returns nil if the key has no value.
func (m *Map[V]) Get(key uint64) *V {
	if m.size == 0 {
		return nil
	}
	return m.slots[m.find(key)].value
}

// Put gives a key a value, which must not be nil.
func (m *Map[V]) Put(key uint64, value *V) {
	m.Reserve(m.size + 1)
	s := &m.slots[m.find(key)]
	if s.value == nil {
		m.size++
	}
	*s = slot[V]{key, value}
}

// Reserve makes room for n entries in all.
func (m *Map[V]) Reserve(n int) {
	if 4*n <= 3*len(m.slots) {
		return
	}
	old := m.slots
	m.slots = make([]slot[V], max(1<<bits.Len(uint(4*n/3)), 8))
	for _, s := range old {
		if s.value != nil {
			m.slots[m.find(s.key)] = s
		}
	}
}

// Delete removes a key, if it is there.
func (m *Map[V]) Delete(key uint64) {
	if m.Get(key) == nil {
		return
	}
	// Each later entry of the run moves into the gap, unless its search begins behind that.
	gap, mask := m.find(key), len(m.slots)-1
	for i := m.after(gap); m.slots[i].value != nil; i = m.after(i) {
		if (i-m.home(m.slots[i].key))&mask >= (i-gap)&mask {
			m.slots[gap], gap = m.slots[i], i
		}
	}
	m.slots[gap] = slot[V]{}
	m.size--
}
