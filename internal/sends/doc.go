// Package sends decides when a request goes out, and when it is given up. No other package holds
// a request back, times one, or closes a connection to make room (connections.go, guests.go).
//
// A [Machine] takes the Send commands of all other machines. A request waits for each of these in
// turn, and skips those that it need not:
//
//	behindProbe     the one request to a dead peer              dead.go
//	line.parked     one of its peer's slots                     line.go
//	ready           one of the node's, the caller's first       dispatch.go
//	laterPuts       an earlier value to reach the same peer     values.go
//	uploading       room on our link, if it is large            uploads.go
//	dialing         the rate of dials, and a free connection    dials.go, connections.go, hanging.go
//	timely, overdue its outcome from the driver                 timeouts.go, outcomes.go
//	retrying        its back-off, if our own host refused it    retries.go
//
// When connections run out, it first aborts a hanging dial that nobody waits for. Next it closes an idle connection: a
// stranger's, then that of a table peer which is slow or seldom asked, and last one that a write still needs.
//
// A read that its server holds waits for none of them (holds.go). During a pause none goes out (pause.go).
//
// It is pure. What an outcome says of a peer is for package peers to judge.
package sends
