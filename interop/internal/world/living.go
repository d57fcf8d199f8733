package world

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/internal/test/testnet"
)

// Living is what a real swarm suffers besides its dead entries. Its zero value is nothing.
type Living struct {
	// Churn is the share of the servers that is replaced every hour, and Loss that of the packets that are lost.
	Churn, Loss float64
	// Bandwidth is that of each link, in bits a second.
	Bandwidth int
	// RealAddresses has each server state sixteen, of which one works. DeadFirst is the share of servers with
	// another, which a host tries before that. It stands for broken IPv6, which the network in memory lacks.
	RealAddresses bool
	DeadFirst     float64
}

// deadEntryLife is how long a server that has left stays in the incumbent's tables.
const deadEntryLife = 45 * time.Minute

func (w *World) impair() {
	w.net.Uplink, w.net.Downlink = w.living.Bandwidth, w.living.Bandwidth
	if loss := w.living.Loss; loss > 0 {
		w.net.Drop = func(_, _ netip.AddrPort) bool { return rand.Float64() < loss }
	}
}

// stated returns what a server says of itself that listens at an address.
func (w *World) stated(listens ma.Multiaddr) func([]ma.Multiaddr) []ma.Multiaddr {
	const certificate = "/certhash/uEiDDq4_xNyDorZBH3TlGazyJdOWSwvo4PUo5YHFMrvDE8g"
	addrs, ip := []ma.Multiaddr{listens}, listens[:1].String()
	if w.living.RealAddresses {
		for _, transport := range []string{"/tcp/4001", "/udp/4001/webrtc-direct" + certificate, "/udp/4001/quic-v1/webtransport" + certificate + certificate} {
			addrs = append(addrs, ma.StringCast(ip+transport))
		}
		addrs = testnet.Bridged(addrs, 2)
		if w.Rand.Float64() < w.living.DeadFirst {
			addrs = append(addrs, ma.StringCast(ip+"/udp/1024/quic-v1")) // the lower port goes first
		}
	}
	return func([]ma.Multiaddr) []ma.Multiaddr { return addrs }
}

// Live lets time pass, and replaces servers meanwhile, but for the bootstrap peers. One that leaves says nothing.
func (w *World) Live(d time.Duration) {
	end := time.Now().Add(d)
	for w.living.Churn > 0 {
		gap := time.Duration(w.Rand.ExpFloat64() * float64(time.Hour) / (w.living.Churn * float64(len(w.Servers))))
		if gap > time.Until(end) {
			break
		}
		time.Sleep(gap)
		w.replace(len(w.Bootstrap()) + w.Rand.IntN(len(w.Servers)-len(w.Bootstrap())))
	}
	time.Sleep(time.Until(end))
}

func (w *World) replace(i int) {
	old, newcomer := w.Servers[i], w.newServer()
	w.SetOffline(old.Host(), true)
	w.departed = append(w.departed, departure{old.PeerID(), time.Now()})
	Fill(newcomer.IpfsDHT, w.Infos(w.Servers), w.Rand, func(int, int) bool { return true })
	w.Servers[i] = newcomer
	for _, server := range w.Servers {
		for _, d := range w.departed {
			if time.Since(d.at) > deadEntryLife {
				server.RoutingTable().RemovePeer(d.id)
			}
		}
		Fill(server.IpfsDHT, w.Infos(w.Servers[i:i+1]), w.Rand, func(int, int) bool { return true })
	}
	w.departed = slices.DeleteFunc(w.departed, func(d departure) bool { return time.Since(d.at) > deadEntryLife })
}

type departure struct {
	id peer.ID
	at time.Time
}
