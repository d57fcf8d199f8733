package sends

// queue is a list of requests in order of arrival. A request is in one queue at
// most and carries its own links, so moving it allocates nothing.
type queue struct{ head, tail *request }

func (q *queue) push(r *request) {
	r.leave()
	r.queue, r.previous = q, q.tail
	if q.tail == nil {
		q.head = r
	} else {
		q.tail.next = r
	}
	q.tail = r
}

// all returns a list of the requests, for one who may take them out of the queue.
func (q *queue) all() (all []*request) {
	for r := q.head; r != nil; r = r.next {
		all = append(all, r)
	}
	return all
}

// leave takes r out of its queue, if it is in one.
func (r *request) leave() {
	q := r.queue
	if q == nil {
		return
	}
	if r.previous == nil {
		q.head = r.next
	} else {
		r.previous.next = r.next
	}
	if r.next == nil {
		q.tail = r.previous
	} else {
		r.next.previous = r.previous
	}
	r.queue, r.previous, r.next = nil, nil, nil
}

// insert puts r in a queue that is sorted by rank, behind those of equal rank.
func (q *queue) insert(r *request, rank int64) {
	r.leave()
	r.rank = rank
	if q.tail == nil || q.tail.rank <= rank {
		q.push(r)
		return
	}
	behind := q.head
	for behind.rank <= rank {
		behind = behind.next
	}
	r.queue, r.previous, r.next = q, behind.previous, behind
	if behind.previous == nil {
		q.head = r
	} else {
		behind.previous.next = r
	}
	behind.previous = r
}

// priorityQueues is one queue for each priority. The foreground goes first, but cannot starve
// the background.
type priorityQueues struct {
	queues [priorities]queue
	// run counts the foreground's turns since the background's last.
	run int
}

func (q *priorityQueues) empty() bool {
	return q.queues[foreground].head == nil && q.queues[background].head == nil
}

// next returns the request whose turn it is, or nil.
func (q *priorityQueues) next(backgroundAllowed bool) *request {
	first, second := q.queues[foreground].head, q.queues[background].head
	switch {
	case second == nil || !backgroundAllowed:
		return first
	case first == nil || q.run >= foregroundRun:
		q.run = 0
		return second
	default:
		q.run++
		return first
	}
}
