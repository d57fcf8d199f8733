// Package core composes Kadenza's state machines into one node. [Core] hands each event
// to its machine, and keeps the operations and the one deadline. It is low-level:
// programs that embed a DHT want package coord, and this one is for writing a driver.
//
// It is pure: the coordinator drives it on a real network, and the simulator in
// virtual time. A driver is a loop:
//
//	for {
//		wait for an event, or for c.Deadline() and take a Tick
//		commands = c.Step(now, event, commands[:0])
//		carry out the commands, and queue what comes of them as events
//	}
//
// The driver owes an event for six commands:
//
//   - one Replied or Failed for each Send, even after an Abort;
//   - one Judged for each Judge;
//   - one Supplied for each Supply;
//   - one Loaded for each Load, which must reflect every earlier Save;
//   - one Listed for each List, and one Fetched for each Fetch. Those come only after a
//     StoreOpened, or for a TaskHandOver.
//
// A driver that delivers Withdrawn or starts a watch also owes one WithdrawalLoaded for each
// LoadWithdrawal, and one SelfAnswered for each AskSelf.
//
// It may ignore a command that it does not know. It should take the events that are
// already queued before it delivers a Tick, so that its own backlog does not look like
// slow peers. The core owes one Done for each Start. [kadt.EventKind] and
// [kadt.CommandKind] describe all events and commands.
package core
