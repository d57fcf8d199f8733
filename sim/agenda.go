package sim

import "github.com/kadenza-dht/kadenza/kadt"

// action is something that happens at an instant of virtual time.
type action interface{ happen() }

// deed is an action that is too rare to deserve a type.
type deed func()

func (d deed) happen() { d() }

// agenda is a four-way heap of actions by time. container/heap would allocate for each entry.
type agenda []appointment

type appointment struct {
	at kadt.Time
	// order settles ties. It has the number of the node that has caused the action, and then a count
	// of that node's. The network's own errands have the number 0, so they come first.
	order  uint64
	action action
	// a and b are the numbers of the nodes that it may change, or 0 for an errand, which may change all.
	a, b uint32
}

func (a *appointment) before(b *appointment) bool {
	if a.at != b.at {
		return a.at < b.at
	}
	return a.order < b.order
}

func (q *agenda) push(entry appointment) {
	entries, i := append(*q, entry), len(*q)
	for ; i > 0 && entry.before(&entries[(i-1)/4]); i = (i - 1) / 4 {
		entries[i] = entries[(i-1)/4]
	}
	entries[i], *q = entry, entries
}

// next is the time of the first action.
func (q *agenda) next() kadt.Time {
	if len(*q) == 0 {
		return kadt.Never
	}
	return (*q)[0].at
}

func (q *agenda) errandIsNext() bool { return (*q)[0].a == 0 }

func (q *agenda) pop() appointment {
	entries, n := *q, len(*q)-1
	first, entry := entries[0], entries[n]
	entries[n], *q = appointment{}, entries[:n]
	if n == 0 {
		return first
	}
	i := 0
	for child := 1; child < n; child = 4*i + 1 {
		least := child
		for j := child + 1; j < min(child+4, n); j++ {
			if entries[j].before(&entries[least]) {
				least = j
			}
		}
		if !entries[least].before(&entry) {
			break
		}
		entries[i], i = entries[least], least
	}
	entries[i] = entry
	return first
}
