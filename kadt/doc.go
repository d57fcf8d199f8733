// Package kadt is Kadenza's vocabulary: keys, peers, time, swarms, messages,
// the configuration, and the one pair of types, [Event] and [Command], that
// every state machine speaks.
//
// A program that embeds a DHT needs only the swarms ([Amino], [LAN], [Private]) and
// [Config]. The rest is low-level, for those who write a driver or a machine.
//
// It is pure. It starts no goroutine, reads no clock and does no I/O.
package kadt
