// Package peers owns all that a node knows of other peers, and of its own link to them. It
// judges the outcome of each request once, and the table, the cache, the lookups and sending
// read its verdict.
//
//   - The [Book] (book.go) has a [Record] of each peer that is in use or in trouble.
//   - verdict.go says whose fault a failure is, and health.go what follows for the peer.
//   - The [Link] (link.go) tells an outage of ours from dead peers.
//   - The [Cache] (cache*.go) has the servers that replies have named.
//   - referrals.go says which names may be used, and move.go which of our own addresses matter.
//   - [Reach] (reach.go) says whether others can dial us.
//
// A cancellation, a limit of our own host and an outage of our link are ours, and change nothing. Otherwise a peer is:
//
//   - Healthy, after any reply. The table refers others to it, and the cache lists it.
//   - Suspect, after a silence whose cause is not known yet. It keeps its seat, is named to nobody, and is checked again after 5 s.
//   - Dead, once another peer has answered a request that went out after that silence. Calls go on without it, and one
//     request at a time probes it. So a read can miss a server for up to 10 s after that is back.
//   - Refusing, if it is no server or the application has barred it. Calls leave it alone for 30 s and upkeep for 3 to 9
//     hours. Both double with each further refusal, up to 16 times as long.
//
// A peer is suspect or dead only at the addresses that were tried.
//
// Silence alone cannot tell dead peers from a dead link. So after three silent peers in a row, or 5 s after one, the node asks
// a witness: the peer that last answered in time. If that is silent too, it asks four peers of the table, round after round.
// Calls wait meanwhile, and fail after two rounds. Nobody who was silent in an outage counts as dead.
//
// It is pure.
package peers
