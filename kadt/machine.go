package kadt

// Machine is the shape of every state machine in Kadenza.
type Machine interface {
	// Step takes one event and appends to out every command that is possible
	// now. Every event is legal in every state.
	Step(now Time, ev Event, out []Command) []Command
	// Deadline says when the machine next wants a [Tick], if at all.
	Deadline() (Time, bool)
}

// OpID names an operation. The driver numbers its own from 1 upwards. Zero
// stands for the node's own upkeep.
type OpID uint64

// RequestID pairs a [Send] with its outcome.
type RequestID uint64
