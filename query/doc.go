// Package query holds Kademlia's lookup and the operations built on it. It is low-level:
// programs that embed a DHT want package coord.
//
// It has three layers, each of which knows only those before it:
//
//   - A lookup (lookup.go) selects whom to ask next, and knows when it is over.
//   - A walk (walk.go) runs one lookup for each disjoint path, and widens them where
//     replies show too little.
//   - An operation ([New]) gives a walk its question and makes something of the answers:
//     closest.go, findpeer.go, getvalue.go, findproviders.go, store.go, survey.go,
//     publish.go and withdrawal.go.
//
// It is pure, and keeps no timer for a request: the core says when one is
// [kadt.Overdue], and numbers the sends.
//
// "The specification" in comments is the IPFS Kademlia DHT specification.
package query
