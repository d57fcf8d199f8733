// Package world plays random histories of a swarm, and holds them to docs/promises.md.
//
//	a seed ──► Draw ──► a Plan ──► Play, on a Stage ──► a Breach ──► Shrink ──► a shorter Plan
//
// A [Plan] is a swarm and a schedule of calls and troubles. A [Stage] runs the nodes: the simulator
// (simulated.go) or real hosts in memory (hosts.go). [Play] directs it, and keeps its own account of
// who is up and reachable (members.go) and of what has been written (history.go). The checker
// compares the outcome (outcomes.go) of each call (calls.go), each watch (watches.go), withdrawals (withdrawals.go)
// and the state of the swarm (health.go) with that account, and with
// what the stores really hold. promises.go has the sentences that it checks, and its excuses.
package world
