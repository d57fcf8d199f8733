package coord

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/benbjohnson/clock"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/protocol"
	p2prouting "github.com/libp2p/go-libp2p/core/routing"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/coord/serve"
	"github.com/kadenza-dht/kadenza/internal/journal"
	"github.com/kadenza-dht/kadenza/internal/rawnode"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
	"github.com/kadenza-dht/kadenza/record"
	"github.com/kadenza-dht/kadenza/routing"
)

const (
	// inboxSize bounds the events that wait for the actor. Senders block beyond it.
	inboxSize = 256
	// hintsSize bounds the hints that wait for the actor. Any more are dropped.
	hintsSize = 64
	// Close gives the last writes flushTimeout, and everything closeTimeout.
	flushTimeout = 400 * time.Millisecond
	closeTimeout = 900 * time.Millisecond
)

// Coordinator is a node of one swarm. Its methods are safe for concurrent use,
// and what they return belongs to the caller.
type Coordinator struct {
	settings
	adapter  *netadapter.Adapter
	host     host.Host
	raw      *rawnode.Node
	server   serve.Server
	gate     gate
	metrics  *metrics
	refusals refusals
	// quietUntil is when the datastore may be complained of again.
	quietUntil   atomic.Int64
	storeFailure atomic.Pointer[storeFailure]
	// damagedPaths is the set of corrupt entries, and damagedCount its size.
	damagedPaths sync.Map
	damagedCount atomic.Int64

	actor    actor
	inbox    chan input
	hints    chan kadt.Event
	table    atomic.Pointer[routing.Snapshot]
	standing atomic.Pointer[standing]
	lastOp   atomic.Uint64
	chores   chores
	// offering is set for as long as it may be this node that offers the protocol on the host.
	offering atomic.Bool
	// leaving says that no kept key is to be announced again before Close.
	leaving atomic.Bool
	// unsynced has a token while the core is still to hear of an unsynced write.
	unsynced chan struct{}

	// life ends when Close begins, and the store's life once it has flushed.
	life            context.Context
	stop, stopStore context.CancelFunc
	// running counts our goroutines and the calls under way. admitting orders
	// new calls with the end of life.
	running   sync.WaitGroup
	admitting sync.RWMutex
	// stopped is closed when the actor has returned, and closed when Close has.
	stopped, closed chan struct{}
	closeErr        error
}

var (
	_ p2prouting.Routing       = (*Coordinator)(nil)
	_ p2prouting.PubKeyFetcher = (*Coordinator)(nil)
)

// New starts a node. It joins by itself, through the bootstrap peers and any
// server that the host is or becomes connected to. A call that is made before
// then waits, and fails with the cause if the node cannot join.
func New(adapter *netadapter.Adapter, options ...Option) (*Coordinator, error) {
	if adapter == nil || adapter.Host() == nil {
		return nil, errors.New("coord.New needs an adapter with a host: pass netadapter.New(host, swarm)")
	}
	c := &Coordinator{
		adapter: adapter, host: adapter.Host(),
		settings: settings{
			swarm: adapter.Swarm(), config: kadt.DefaultConfig(), clock: clock.New(), logger: slog.Default(),
			validators: record.DefaultValidators(adapter.Host().Peerstore()),
		},
		inbox: make(chan input, inboxSize), hints: make(chan kadt.Event, hintsSize),
		chores: newChores(), unsynced: make(chan struct{}, 1),
		refusals: refusals{news: make(chan struct{}, 1), byLimit: map[limit]refusal{}},
		stopped:  make(chan struct{}), closed: make(chan struct{}),
	}
	if err := c.apply(options); err != nil {
		return nil, err
	}
	if err := c.checkUnserved(c.swarm.Mode); err != nil {
		return nil, err
	}
	c.logger = c.logger.With("swarm", c.swarm.Protocol)

	var seed [8]byte
	_, _ = rand.Read(seed[:]) // never fails
	params := core.Params{
		Self: c.host.ID(), Swarm: c.swarm, Config: c.config, Seed: binary.BigEndian.Uint64(seed[:]),
		HostConnections: adapter.HostConnections(), HighWater: adapter.HighWater(), HostInbound: adapter.HostInbound(), DialsBack: true,
	}
	if err := c.actor.init(c, params); err != nil {
		return nil, err
	}

	var storeLife context.Context
	c.life, c.stop = context.WithCancel(context.Background())
	storeLife, c.stopStore = context.WithCancel(context.Background())
	if err := c.start(storeLife, params); err != nil {
		c.stop()
		c.stopStore()
		c.metrics.unregister()
		return nil, err
	}
	return c, nil
}

// checkUnserved refuses a mode in which the node would take the protocol from another on the same host.
func (c *Coordinator) checkUnserved(mode Mode) error {
	if mode != ModeClient && !c.offering.Load() && slices.Contains(c.host.Mux().Protocols(), protocol.ID(c.swarm.Protocol)) {
		return fmt.Errorf("the host serves %s already: close that node first", c.swarm.Protocol)
	}
	return nil
}

// start does all that can fail before it starts a goroutine.
func (c *Coordinator) start(storeLife context.Context, params core.Params) (err error) {
	c.metrics = newMetrics(c)
	c.raw, err = rawnode.Open(storeLife, rawnode.Params{
		Store: record.Params{
			Self: c.host.ID(), Swarm: c.swarm, Config: &c.config, Datastore: c.datastore, Validators: c.validators,
			Addresses: c.self, Damaged: c.damaged, Unsynced: c.noteUnsynced,
		},
		Durable: c.datastore != nil, Deliver: c.deliver, Failed: c.storeFailed,
		Streams: c.adapter.HostStreams(c.config.MaxStreams), Connections: leastLimit(params.HostInbound, params.HighWater),
	})
	if err != nil {
		return err
	}
	startup, err := c.raw.Startup()
	if err != nil {
		return err
	}
	c.server = serve.Server{Swarm: c.swarm, Config: &c.config, Store: c.raw.Store, Locate: c.adapter.Locate}
	if err := c.metrics.register(); err != nil {
		return err
	}
	if err := c.adapter.Open(&c.config, netadapter.Node{Deliver: c.deliver, Answer: c.answer, Hold: c.hold, Refused: c.refuse, HostRefused: c.hostRefused}); err != nil {
		return err
	}

	if c.journal != nil {
		c.startJournal(journal.NewWriter(c.journal, c.journalLimit, c.actor.offset, params))
	}
	// The first steps are taken here, so that a server offers the protocol by the
	// time that New returns.
	for _, ev := range startup {
		c.actor.step(ev)
	}
	c.flushHostChores()
	c.startChores()
	c.watchHealth()
	c.running.Go(c.actor.run)
	return nil
}

// leastLimit takes limits of which zero is none.
func leastLimit(a, b int) int { return cmp.Or(min(a, b), max(a, b)) }

// Close stops the node and saves its table. Calls under way fail with
// [ErrClosed], and writes that were finishing in the background are dropped. It
// returns within a second, with an error if the caller's own code, such as a
// validator or the datastore, is still running. The host stays open.
func (c *Coordinator) Close() error {
	c.admitting.Lock()
	first := c.life.Err() == nil
	c.stop()
	c.admitting.Unlock()
	if first {
		c.closeErr = c.shutDown()
		close(c.closed)
	}
	<-c.closed
	return c.closeErr
}

func (c *Coordinator) shutDown() error {
	// These limits are in real time, whatever the node's clock.
	flushed, giveUp := time.AfterFunc(flushTimeout, c.stopStore), time.NewTimer(closeTimeout)
	defer flushed.Stop()
	defer giveUp.Stop()
	c.metrics.unregister()

	done := make(chan error, 1)
	go func() {
		<-c.stopped
		now := c.actor.now()
		last := c.actor.core.Status(now)
		c.saveLedger()
		err := errors.Join(
			c.raw.SaveCycle(context.Background(), now.Add(-last.Republishing.Offset)),
			c.raw.Shutdown(context.Background(), c.actor.core.Remembered()))
		c.stopStore()
		c.adapter.Close()
		c.running.Wait()
		c.flushHostChores()
		for _, p := range last.Table {
			c.adapter.Release(p.ID())
		}
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-giveUp.C:
		return errors.New("the node is closed, but a call to the datastore, the host or a callback has not returned")
	}
}

// Sync puts in the datastore, and on its disk, all that the node has acknowledged. The node does that by
// itself within seconds, so this is for the moment before a backup.
func (c *Coordinator) Sync(ctx context.Context) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	return c.closedOr(c.raw.Store.Sync(ctx))
}

// enter admits a call, which must then call c.running.Done.
func (c *Coordinator) enter() error {
	c.admitting.RLock()
	defer c.admitting.RUnlock()
	if c.life.Err() != nil {
		return ErrClosed
	}
	c.running.Add(1)
	return nil
}

// closedOr blames Close for an error that came after it.
func (c *Coordinator) closedOr(err error) error {
	if err != nil && c.life.Err() != nil {
		return ErrClosed
	}
	return err
}

// self returns this node at its present addresses.
func (c *Coordinator) self() *kadt.Peer { return c.adapter.Locate(c.host.ID()) }

// wallTime is the time that stored records go by.
func (c *Coordinator) wallTime() kadt.Time { return kadt.Time(c.clock.Now().UnixNano()) }

// post queues an input for the actor, unless the node is closing.
func (c *Coordinator) post(in input) {
	select {
	case c.inbox <- in:
	case <-c.life.Done():
	}
}

// deliver queues an event for the actor. A hint is dropped if that is behind.
func (c *Coordinator) deliver(ev kadt.Event) {
	if ev.Kind != kadt.Heard {
		c.post(input{event: ev})
		return
	}
	select {
	case c.hints <- ev:
	default:
	}
}

// noteUnsynced is called in the middle of a write, and so must not block.
func (c *Coordinator) noteUnsynced() {
	select {
	case c.unsynced <- struct{}{}:
	default:
	}
}
