// Package coord is Kadenza's public API: a libp2p Kademlia DHT node. A program that
// embeds one needs this package, netadapter.New, and the swarms and configuration of
// package kadt. Package sim is for studying the protocol, and all others are low-level.
//
//	dht, err := coord.New(netadapter.New(host, kadt.LAN()), coord.WithBootstrapPeers(peers...))
//	defer dht.Close()
//
// A [Coordinator] is go-libp2p's routing.Routing. Inside it, one goroutine feeds
// events to a pure core and carries out the core's commands. That goroutine
// makes no protocol decision, never blocks and runs none of the caller's code.
// Inbound requests are answered on their stream's goroutine, from a snapshot of the table.
//
// The whole library runs inside testing/synctest.
package coord
