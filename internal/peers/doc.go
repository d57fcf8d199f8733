// Package cache remembers the servers of the swarm, so that an operation can begin where it
// will end (as in Storj's overlay cache, and Accordion).
//
// All of it is hearsay, or old news. It never enters the routing table and is never served,
// and a lookup that starts from it checks it against a path from the table.
//
//   - A [Cache] (cache.go) learns from all traffic (learn.go), within bounds (evict.go).
//   - seeds.go says where an operation starts.
//   - A [Surveyor] (surveyor.go) keeps the cache complete, and saved.go lets it resume.
//
// It is pure.
package peers
