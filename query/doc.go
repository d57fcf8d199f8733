// Package query holds Kademlia's lookup and the operations built on it.
//
// The layers, from the bottom: a lookup selects whom to ask; a walk runs one
// lookup per disjoint path and widens them where replies show too little; an
// operation gives the walk its question and makes something of the answers.
//
// It is pure, and keeps no timer for a request: the core says when one is
// [kadt.Overdue], and numbers the sends.
package query
