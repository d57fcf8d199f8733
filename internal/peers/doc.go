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
// It is pure.
package peers
