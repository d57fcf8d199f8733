// Package handon keeps values on their k closest servers while servers come and go.
//
// The Kademlia paper has every holder give a newcomer the values that it is close to. Here
// the holders take turns, without talking to each other. The one nearest to the newcomer goes
// first, since it is the surest to know of it. The others come later, look at a sample, and
// send only what is missing.
//
// The first turn comes once the newcomer has stayed for 5 s, and the others 25 s apart. The nearest holder and the one
// that has been displaced check every value, and the rest one in 32. A server that refuses a value is offered it again
// every 10 to 20 minutes. A copy carries what is left of its life, so it ends when the original does.
//
//   - [Upkeep] watches the table (upkeep.go), and members.go says when a newcomer counts.
//   - A [view] is the servers that a node knows, and plan.go compares two of them.
//   - A [delivery] gives values to one server, each as a [transfer], and deliveries.go runs them all.
//   - handover.go is the operation with which a server leaves.
//
// It is pure. The values stay in the driver's store, and are known here by the heads of
// their keys.
package handon
