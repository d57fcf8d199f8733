package sim

import (
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// What things take on the wire, in bytes. Simulated peers have one address, but are counted as if
// they had several, as real ones do.
const (
	messageBytes   = 60
	peerBytes      = 200
	handshakeBytes = 3000
	watchBytes     = 20
	// progressGap is how often a host reports that a long transfer is moving.
	progressGap = 500 * time.Millisecond
)

func sizeOf(m *kadt.Message) int {
	size := messageBytes + len(m.Key) + peerBytes*(len(m.Closer)+len(m.Providers))
	if m.Record != nil {
		size += len(m.Record.Key) + len(m.Record.Value)
	}
	for _, key := range m.Withdraws {
		size += len(key) + 3
	}
	if m.Watch != nil {
		size += watchBytes + peerBytes*len(m.Watch.Listings)
	}
	return size
}

// link is a node's line. Each direction carries one transfer after another, and is free from some time on.
type link struct{ up, down kadt.Time }

// transfer is some bytes on their way. They have taken the sender's link for some time.
type transfer struct {
	bytes   int
	sending time.Duration
}

func (node *Node) timeFor(bytes int) time.Duration {
	bandwidth := node.net.world.Bandwidth
	if node.spec != nil && node.spec.Bandwidth > 0 {
		bandwidth = node.spec.Bandwidth
	}
	if bandwidth == 0 {
		return 0
	}
	return time.Duration(8 * float64(bytes) / float64(bandwidth) * float64(time.Second))
}

// upload returns how long it takes until the last byte has left.
func (node *Node) upload(bytes int) (transfer, time.Duration) {
	node.lane.bytes += uint64(bytes)
	t := transfer{bytes, node.timeFor(bytes)}
	node.link.up = max(node.link.up, node.now()).Add(t.sending)
	return t, node.link.up.Sub(node.now())
}

// download is called when the last byte would have come if the node's link had no limit. It
// returns how much longer that takes.
func (node *Node) download(t transfer) time.Duration {
	took := node.timeFor(t.bytes)
	if took == 0 {
		return 0
	}
	node.link.down = max(node.link.down, node.now().Add(-t.sending)).Add(took)
	return max(node.link.down.Sub(node.now()), 0)
}
