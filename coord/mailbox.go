package coord

import "sync"

// mailbox passes values from the actor, which must never block, to one reader.
// It has no bound of its own: a call's is bounded by what one operation can emit,
// and [choreQueue] bounds the others.
type mailbox[T any] struct {
	mu     sync.Mutex
	values []T
	// ready has a token whenever there may be values.
	ready chan struct{}
}

func newMailbox[T any]() *mailbox[T] { return &mailbox[T]{ready: make(chan struct{}, 1)} }

func (m *mailbox[T]) put(value T) {
	m.edit(func(values []T) []T { return append(values, value) })
}

// edit changes the values that are waiting, and wakes the reader.
func (m *mailbox[T]) edit(change func([]T) []T) {
	m.mu.Lock()
	m.values = change(m.values)
	m.mu.Unlock()
	select {
	case m.ready <- struct{}{}:
	default:
	}
}

func (m *mailbox[T]) take() []T {
	m.mu.Lock()
	defer m.mu.Unlock()
	values := m.values
	m.values = nil
	return values
}

// serve hands each value to handle, in order, until done is closed.
func (m *mailbox[T]) serve(done <-chan struct{}, handle func(T)) {
	for {
		select {
		case <-m.ready:
			for _, value := range m.take() {
				handle(value)
			}
		case <-done:
			return
		}
	}
}
