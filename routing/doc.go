// Package routing holds the routing table and the machines that keep it healthy:
// [Admission], [Probe], [Bootstrap] and [Refresh], with the estimate of the swarm's size
// and the [ModeSwitch]. It is low-level: programs that embed a DHT want package coord.
//
// It is pure. The machines share one [Table], and ask for lookups by command.
//
// "The specification" in comments is the IPFS Kademlia DHT specification.
package routing
