// Package sim runs Kadenza's production core, unchanged, in virtual time. It is for
// studying the protocol and testing settings; programs that embed a DHT want package coord.
//
// It models the network and the adversaries, and has no lookup, table or server
// logic of its own. One seed decides everything, so any run can be repeated.
//
// [New] builds a [Network] to drive by hand, [Run] plays a whole [Scenario], and
// [Replay] runs a node's journal through a fresh core. A network uses one
// goroutine, the caller's, unless [Scenario] gives it more cores; separate networks may run side by side.
package sim
