package world

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"testing/synctest"
	"time"

	"github.com/benbjohnson/clock"
	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/baddisk"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/sim"
)

// Strike implements [Stage].
func (s *Hosts) Strike(f sim.Fault, nodes []int) {
	for _, number := range nodes {
		n := s.nodes[number]
		s.locked(func() { n.suffers[f.Kind] = &f })
		s.change(n, f, true)
		if f.For > 0 {
			s.endings = append(s.endings, ending{time.Now().Add(f.For), func() {
				s.locked(func() { delete(n.suffers, f.Kind) })
				s.change(n, f, false)
			}})
		}
	}
	synctest.Wait()
}

// change begins or ends a fault. Those of the network need only be in n.suffers.
func (s *Hosts) change(n *hosted, f sim.Fault, begins bool) {
	switch f.Kind {
	case sim.Move, sim.NAT, sim.ManyAddresses, sim.SharedIP:
		s.move(n)
	case sim.Foreign:
		s.stop(n, false)
		n.disk = baddisk.New(datastore.NewMapDatastore())
		n.disk.SetFull(n.suffers[sim.FullDisk] != nil)
		s.start(n)
	case sim.Pause, sim.Demote:
		s.steer(n, f.Kind, begins)
	case sim.FullDisk:
		n.disk.SetFull(begins)
	case sim.ClockLeap:
		if !begins {
			f.By = -f.By
		}
		s.locked(func() { n.skew += f.By })
	case sim.HostFull:
		n.release()
		if begins {
			n.occupy()
		}
	}
	switch {
	case !stops(f.Kind):
	case !begins:
		s.start(n)
	default:
		s.stop(n, f.Kind == sim.Crash || f.Kind == sim.Wipe)
		if f.Kind == sim.Wipe {
			n.disk = baddisk.New(datastore.NewMapDatastore())
		}
		if f.Kind == sim.ClockStop {
			s.locked(func() { n.skew -= f.For })
		}
	}
}

// steer does what a node's program would, if that is running.
func (s *Hosts) steer(n *hosted, kind string, begins bool) {
	switch {
	case n.life == nil:
	case kind == sim.Pause && begins:
		n.dht.Pause()
	case kind == sim.Pause:
		n.dht.Resume()
	case begins:
		s.err = cmp.Or(s.err, n.dht.SetMode(coord.ModeClient))
	default:
		s.err = cmp.Or(s.err, n.dht.SetMode(coord.ModeServer))
	}
}

// drops decides the fate of a packet. QUIC makes up for a loss, so that costs time and no request.
func (s *Hosts) drops(fromAddr, toAddr netip.AddrPort) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	from, to := s.byAddr[fromAddr], s.byAddr[toAddr]
	if from == nil || to == nil {
		return true
	}
	either := func(kind string) bool { return from.suffers[kind] != nil || to.suffers[kind] != nil }
	switch {
	case either(sim.Outage), either(sim.Crash), either(sim.Wipe), (from.suffers[sim.Partition] == nil) != (to.suffers[sim.Partition] == nil):
		return true
	case from.suffers[sim.OneWay] == nil && to.suffers[sim.OneWay] != nil:
		return true
	case either(sim.Cut) && (from.number+to.number)%2 == 0:
		return true
	default:
		return either(sim.Lossy) && s.random.IntN(5) == 0
	}
}

// move gives a node the addresses that its faults call for. Nothing listens at the others that it states.
func (s *Hosts) move(n *hosted) {
	const uselessAddresses, bridges = 3, 7
	old, listens := n.listens, s.net.Addr()
	if n.suffers[sim.SharedIP] != nil {
		if s.sharedIP == nil {
			s.sharedIP = listens[:1]
		}
		listens = ma.StringCast(fmt.Sprintf("%s/udp/%d/quic-v1", s.sharedIP, 5000+len(s.byAddr)))
	}
	var states []ma.Multiaddr
	for n.suffers[sim.ManyAddresses] != nil && len(states) < uselessAddresses {
		states = append(states, s.net.Addr())
	}
	states = append(states, listens)
	if n.client || n.suffers[sim.NAT] != nil {
		states[len(states)-1] = s.net.Addr()
	}
	if n.suffers[sim.ManyAddresses] != nil {
		states = testnet.Bridged(states, bridges)
	}
	socket, err := manet.ToNetAddr(listens[:2])
	s.err = cmp.Or(s.err, err)
	s.locked(func() { n.listens, n.states, s.byAddr[netip.MustParseAddrPort(socket.String())] = listens, states, n })
	if n.life == nil {
		return
	}
	net, _ := n.host.Network().(*swarm.Swarm)
	s.err = cmp.Or(s.err, net.Listen(listens))
	net.ListenClose(old)
	for _, conn := range net.Conns() {
		go func() { _ = conn.Close() }()
	}
}

// occupy has the application take all connections that the host allows.
func (l *life) occupy() {
	for manager := l.host.Network().ResourceManager(); ; {
		scope, err := manager.OpenConnection(network.DirOutbound, false, ma.StringCast("/ip4/127.0.0.1/tcp/1"))
		if err != nil {
			return
		}
		l.occupied = append(l.occupied, scope)
		if scope.SetPeer(kadtest.ID(len(l.occupied))) != nil {
			return
		}
	}
}

// release undoes occupy. The receiver may be nil.
func (l *life) release() {
	for l != nil && len(l.occupied) > 0 {
		l.occupied[0].Done()
		l.occupied = l.occupied[1:]
	}
}

type skewedClock struct {
	clock.Clock
	stage *Hosts
	node  *hosted
}

func (c skewedClock) Now() (now time.Time) {
	c.stage.locked(func() { now = time.Now().Add(c.node.skew) })
	return now
}

func (c skewedClock) Since(t time.Time) time.Duration { return c.Now().Sub(t) }

// lifeStore is a node's disk as one of its lives sees it.
type lifeStore struct {
	*baddisk.Disk
	stage *Hosts
	node  *hosted
	// stopped is closed when the node stops, after which nothing is slow. With powerCut nothing is written either.
	stopped  chan struct{}
	powerCut bool
}

func newLifeStore(s *Hosts, n *hosted) *lifeStore {
	return &lifeStore{Disk: n.disk, stage: s, node: n, stopped: make(chan struct{})}
}

func (d *lifeStore) end(powerCut bool) {
	d.powerCut = powerCut
	close(d.stopped)
}

// write does one, when the disk gets to it.
func (d *lifeStore) write(do func() error) error {
	var slow *sim.Fault
	d.stage.locked(func() { slow = d.node.suffers[sim.SlowDisk] })
	if slow != nil {
		select {
		case <-time.After(slow.By):
		case <-d.stopped:
		}
	}
	select {
	case <-d.stopped:
		if d.powerCut {
			return errors.New("the power is off")
		}
	default:
	}
	return do()
}

func (d *lifeStore) Put(ctx context.Context, key datastore.Key, entry []byte) error {
	return d.write(func() error { return d.Disk.Put(ctx, key, entry) })
}

func (d *lifeStore) Sync(ctx context.Context, prefix datastore.Key) error {
	return d.write(func() error { return d.Disk.Sync(ctx, prefix) })
}

func (d *lifeStore) Batch(ctx context.Context) (datastore.Batch, error) {
	batch, err := d.Disk.Batch(ctx)
	return lifeBatch{batch, d}, err
}

type lifeBatch struct {
	datastore.Batch
	store *lifeStore
}

func (b lifeBatch) Commit(ctx context.Context) error {
	return b.store.write(func() error { return b.Batch.Commit(ctx) })
}
