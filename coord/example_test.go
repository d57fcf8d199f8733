package coord_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	discovery "github.com/libp2p/go-libp2p/p2p/discovery/routing"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// highScore is a record type: four digits, and the higher is the better.
type highScore struct{}

func (highScore) Validate(_ string, value []byte) error {
	if len(value) != 4 || len(bytes.Trim(value, "0123456789")) > 0 {
		return errors.New("a score has four digits")
	}
	return nil
}

func (highScore) Select(_ string, values [][]byte) (best int, _ error) {
	for i, value := range values {
		if bytes.Compare(value, values[best]) > 0 {
			best = i
		}
	}
	return best, nil
}

// A private swarm stores a record type of its own.
func Example_privateSwarm() {
	ctx, swarm := context.Background(), kadt.Private("/arcade/kad/1.0.0")
	first := must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")))
	defer func() { _ = first.Close() }()
	second := must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")))
	defer func() { _ = second.Close() }()

	scores := coord.WithValidator("score", highScore{})
	server := must(coord.New(netadapter.New(first, swarm), scores))
	defer func() { _ = server.Close() }()
	player := must(coord.New(netadapter.New(second, swarm), scores, coord.WithBootstrapPeers(*host.InfoFromHost(first))))
	defer func() { _ = player.Close() }()

	fmt.Println(player.PutValue(ctx, "/score/pinball", []byte("0450")))
	fmt.Println(player.PutValue(ctx, "/score/pinball", []byte("0100")))
	fmt.Printf("%s\n", must(server.GetValue(ctx, "/score/pinball")))
	// Output:
	// <nil>
	// a newer version is stored
	// 0450
}

// Peers find each other by topic, through go-libp2p's RoutingDiscovery.
func Example_peerDiscovery() {
	ctx := context.Background()
	var hosts []host.Host
	var topics []*discovery.RoutingDiscovery
	for i := range 3 {
		hosts = append(hosts, must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"))))
		defer func() { _ = hosts[i].Close() }()
		dht := must(coord.New(netadapter.New(hosts[i], kadt.LAN()), coord.WithBootstrapPeers(*host.InfoFromHost(hosts[0]))))
		defer func() { _ = dht.Close() }()
		topics = append(topics, discovery.NewRoutingDiscovery(dht))
	}

	must(topics[1].Advertise(ctx, "chess"))
	for found := range must(topics[2].FindPeers(ctx, "chess")) {
		fmt.Println("found the player:", found.ID == hosts[1].ID())
	}
	// Output: found the player: true
}
