package sim

import (
	"context"

	"github.com/ipfs/go-datastore"

	"github.com/kadenza-dht/kadenza/internal/baddisk"
	"github.com/kadenza-dht/kadenza/internal/rawnode"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// disk is a node's datastore, and the node's view of it since its last start.
type disk struct {
	datastore *baddisk.Disk
	raw       *rawnode.Node
}

// hasDisk reports whether the node may have stored anything. Most nodes of a large
// world never do, and get no store.
func (node *Node) hasDisk() bool {
	broughtItsOwn := node.spec != nil && node.spec.Datastore != nil
	return node.disk != nil || broughtItsOwn
}

// raw opens the node's store when it is first needed.
func (node *Node) raw() *rawnode.Node {
	if node.disk == nil {
		store := datastore.Batching(datastore.NewMapDatastore())
		if node.hasDisk() {
			store = node.spec.Datastore
		}
		node.disk = &disk{datastore: baddisk.New(store)}
	}
	d := node.disk
	if d.raw != nil {
		return d.raw
	}
	d.raw = node.open(d.datastore)
	if p := node.process; p != nil {
		for _, ev := range node.startup() {
			p.soon(ev)
		}
	}
	return d.raw
}

func (node *Node) open(store datastore.Batching) *rawnode.Node {
	n := node.net
	// The core may be in the middle of the step that has led to an event.
	deliver := func(ev kadt.Event) {
		switch p := node.process; {
		case p != nil && ev.Kind == kadt.Withdrawn: // only a call leads to this one, and the next call must come after it
			p.step(ev)
		case p != nil:
			p.soon(ev)
		}
	}
	params := rawnode.Params{
		Store: record.Params{
			Self: node.ID(), Swarm: n.world.Swarm, Config: new(node.params().Config), Datastore: store,
			Validators: n.world.Validators,
			Addresses:  func() *kadt.Peer { return node.peer },
			Unsynced:   func() { deliver(kadt.Event{Kind: kadt.Unsynced}) },
		},
		Durable: true, Deliver: deliver, Failed: func(err error) { node.fail(err) }, Connections: node.params().HostInbound,
	}
	raw, err := rawnode.Open(context.Background(), params)
	if err != nil {
		node.fail(err)
		params.Store.Datastore = nil // the run has failed, and goes on in memory
		raw, _ = rawnode.Open(context.Background(), params)
	}
	return raw
}

// startup returns the events that tell the node's core what its store holds.
func (node *Node) startup() []kadt.Event {
	events, err := node.raw().Startup()
	node.fail(err)
	return events
}

// execute carries out a command for the store. A slow disk keeps them in order, and lets them share their writes.
func (p *process) execute(cmd *kadt.Command) {
	node, t := p.node, p.node.trouble
	if t == nil || (t.diskDelay == 0 && t.diskFree < node.now()) {
		node.raw().Execute(context.Background(), node.wallTime(), cmd)
		return
	}
	t.diskFree = max(t.diskFree, node.now().Add(t.diskDelay))
	queued := *cmd
	node.schedule(t.diskFree.Sub(node.now()), deed(func() {
		if p.alive() {
			node.raw().Execute(context.Background(), node.wallTime(), &queued)
		}
	}), node, node)
}

// Providers returns the providers of key that the node holds, freshest first.
func (node *Node) Providers(key string) []*kadt.Peer {
	if node.disk == nil {
		return nil
	}
	providers, err := node.raw().Store.Providers(nil, node.wallTime(), kadt.KeyOf(key))
	node.fail(err)
	return providers
}

// Value returns the value that the node holds under key, or nil.
func (node *Node) Value(key string) []byte {
	if node.disk == nil {
		return nil
	}
	r, err := node.raw().Store.GetValue(node.wallTime(), key)
	node.fail(err)
	if r == nil {
		return nil
	}
	return append([]byte{}, r.Value...)
}

// StartProviding has the node announce keys, and keep announcing them.
func (node *Node) StartProviding(keys ...string) error {
	if node.wake() == nil {
		return errDown
	}
	return rawnode.StartProviding(context.Background(), node.raw(), keys, false)
}

// StartRepublishing has the node store a value, and keep it alive.
func (node *Node) StartRepublishing(key string, value []byte) error {
	if node.wake() == nil {
		return errDown
	}
	return node.raw().StartRepublishing(context.Background(), node.wallTime(), key, value)
}

// StopPublishing undoes [Node.StartProviding] and [Node.StartRepublishing]. Provider records are withdrawn in the background.
func (node *Node) StopPublishing(keys ...string) error {
	for _, key := range keys {
		if err := node.raw().StopRepublishing(context.Background(), key); err != nil {
			return err
		}
	}
	return rawnode.StopProviding(context.Background(), node.wallTime(), node.raw(), keys)
}

// Kept returns how a key that the node republishes stands, or nil.
func (node *Node) Kept(key string) *kadt.Item {
	item, err := node.raw().Store.Kept(kadt.KeyOf(key))
	node.fail(err)
	return item
}
