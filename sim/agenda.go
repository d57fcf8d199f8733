package sim

import "github.com/kadenza-dht/kadenza/kadt"

// action is something that happens at an instant of virtual time.
type action interface{ happen() }

// errand is an action that is too rare to deserve a type.
type errand func()

func (e errand) happen() { e() }

// agenda is a four-way heap of actions by time, and then by order of arrival.
// container/heap would allocate for each entry.
type agenda struct {
	entries []appointment
	count   uint64
}

type appointment struct {
	at     kadt.Time
	order  uint64
	action action
}

func (a *appointment) before(b *appointment) bool {
	if a.at != b.at {
		return a.at < b.at
	}
	return a.order < b.order
}

func (q *agenda) push(at kadt.Time, do action) {
	q.count++
	entry, i := appointment{at, q.count, do}, len(q.entries)
	q.entries = append(q.entries, entry)
	for ; i > 0 && entry.before(&q.entries[(i-1)/4]); i = (i - 1) / 4 {
		q.entries[i] = q.entries[(i-1)/4]
	}
	q.entries[i] = entry
}

// next is the time of the first action.
func (q *agenda) next() kadt.Time {
	if len(q.entries) == 0 {
		return kadt.Never
	}
	return q.entries[0].at
}

func (q *agenda) pop() action {
	first, n := q.entries[0].action, len(q.entries)-1
	entry := q.entries[n]
	q.entries[n], q.entries = appointment{}, q.entries[:n]
	if n == 0 {
		return first
	}
	i := 0
	for child := 1; child < n; child = 4*i + 1 {
		least := child
		for j := child + 1; j < min(child+4, n); j++ {
			if q.entries[j].before(&q.entries[least]) {
				least = j
			}
		}
		if !q.entries[least].before(&entry) {
			break
		}
		q.entries[i], i = q.entries[least], least
	}
	q.entries[i] = entry
	return first
}
