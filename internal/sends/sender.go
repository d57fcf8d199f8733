package sends

import "github.com/kadenza-dht/kadenza/kadt"

// Owner is the machine behind a [Sender].
type Owner interface {
	// Post queues an outcome or a [kadt.Overdue] for it.
	Post(ev kadt.Event)
	// Complete fills in the parts of a Send that depend on when it goes out.
	Complete(cmd *kadt.Command)
}

// Sender is an operation or an upkeep machine, as far as its requests go.
type Sender struct {
	Owner Owner
	// Task is nil unless it is an operation. Order is its place among all that have arrived.
	Task  *kadt.Task
	Order uint64
	// Urgent requests go first. They are those of the caller's own operations.
	Urgent bool
	// Insists says that its requests are there to find out who is alive, so they go to the dead too.
	Insists bool
	// Awaited says that somebody still waits for the operation's result.
	Awaited bool
	// Overhears says that Params.Overhear gives it the outcomes that show a peer's health.
	Overhears bool
	// RetryUntil, if set, is when it must learn of our host's refusals, to say so in time.
	RetryUntil kadt.Time
	// Superseded holds the keys under which it may write no value any longer.
	Superseded []string
	// Withdrawn holds those that it may announce no longer.
	Withdrawn map[string]bool

	// requests are those that have no outcome yet.
	requests []*request
}

func (s *Sender) priority() priority {
	if s.Urgent {
		return foreground
	}
	return background
}

func (s *Sender) writes() bool {
	if s.Task == nil {
		return false
	}
	kind := s.Task.Kind
	return kind == kadt.TaskPutValue || kind == kadt.TaskProvide || kind == kadt.TaskPublish || kind == kadt.TaskWithdrawRegion
}
