// Package kadt is Kadenza's vocabulary: keys, peers, time, swarms, messages,
// the configuration, and the one pair of types, [Event] and [Command], that
// every state machine speaks.
//
// It is pure. It starts no goroutine, reads no clock and does no I/O.
package kadt
