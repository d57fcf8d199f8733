package coord_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	discovery "github.com/libp2p/go-libp2p/p2p/discovery/routing"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/x/rate"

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

// A program keeps a list of the live instances of a service. One that stops withdraws, and one that crashes
// expires with its lifetime.
func Example_serviceDirectory() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	var entry []peer.AddrInfo
	start := func() (*coord.Coordinator, peer.ID) {
		h := must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")))
		dht := must(coord.New(netadapter.New(h, kadt.Private("/shop/kad/1.0.0")),
			coord.WithBootstrapPeers(entry...), coord.WithAnnouncementLifetime(3*time.Second)))
		context.AfterFunc(ctx, func() { _, _ = dht.Close(), h.Close() })
		entry = append(entry, *host.InfoFromHost(h))
		return dht, h.ID()
	}
	api := coord.ServiceCID("api")
	balancer, _ := start()
	start() // a server that stays
	changes := must(balancer.WatchProviders(ctx, api))

	live, names := map[peer.ID]peer.AddrInfo{}, map[peer.ID]string{}
	follow := func() {
		change := <-changes
		if change.Gone {
			delete(live, change.Provider.ID)
		} else {
			live[change.Provider.ID] = change.Provider
		}
		fmt.Println(names[change.Provider.ID], "gone:", change.Gone, "live:", len(live))
	}
	instances := map[string]*coord.Coordinator{}
	for _, name := range []string{"blue", "green"} {
		dht, id := start()
		instances[name], names[id] = dht, name
		if err := dht.StartProviding(ctx, api.Hash()); err != nil {
			panic(err)
		}
		follow()
	}
	fmt.Println(instances["blue"].Withdraw(ctx, api.Hash()))
	follow()
	_ = instances["green"].Close() // without a word
	follow()
	// Output:
	// blue gone: false live: 1
	// green gone: false live: 2
	// <nil>
	// blue gone: true live: 1
	// green gone: true live: 0
}

// inACluster returns the options of a host whose peers may share an IP address or an IPv6 /56, as pods do.
func inACluster() libp2p.Option {
	const connections = 2048
	limits := rcmgr.PartialLimitConfig{
		System:    rcmgr.ResourceLimits{Conns: connections, ConnsInbound: connections * 7 / 8, ConnsOutbound: connections},
		Transient: rcmgr.ResourceLimits{Conns: connections / 4, ConnsInbound: connections / 4, ConnsOutbound: connections / 4},
	}
	scaling := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&scaling)
	manager := must(netadapter.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(scaling.AutoScale())),
		rcmgr.WithLimitPerSubnet([]rcmgr.ConnLimitPerSubnet{}, []rcmgr.ConnLimitPerSubnet{}), // none for one address
		rcmgr.WithConnRateLimiters(&rate.Limiter{})))
	trimmer := must(connmgr.NewConnManager(connections*5/8, connections*3/4))
	return libp2p.ChainOptions(libp2p.ResourceManager(manager), libp2p.ConnectionManager(trimmer))
}

// With netadapter's resource manager, the status counts all that the host refuses.
func Example_cluster() {
	h := must(libp2p.New(inACluster(), libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")))
	defer func() { _ = h.Close() }()
	dht := must(coord.New(netadapter.New(h, kadt.Private("/shop/kad/1.0.0"))))
	defer func() { _ = dht.Close() }()
	status := dht.Status()
	fmt.Println("budget:", status.ConnectionBudget > 1000, "refused:", status.Refused)
	// Output: budget: true refused: map[]
}
