package sim

import (
	"context"
	"slices"

	"github.com/ipfs/go-datastore"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// disk is a node's datastore, and the store on it while the node runs.
type disk struct {
	datastore datastore.Batching
	store     *record.Store
}

// store opens the node's store when it is first needed.
func (node *Node) store() *record.Store {
	n := node.net
	if node.disk == nil {
		node.disk = &disk{datastore: datastore.NewMapDatastore()}
		if node.spec != nil && node.spec.Datastore != nil {
			node.disk.datastore = node.spec.Datastore
		}
	}
	d := node.disk
	if d.store != nil {
		return d.store
	}
	params := record.Params{
		Self: node.ID(), Swarm: n.world.Swarm, Config: new(node.params().Config),
		Datastore: d.datastore, Validators: n.world.Validators, Addresses: func() *kadt.Peer { return node.peer },
	}
	store, err := record.Open(context.Background(), params)
	n.fail(node, err)
	if err != nil {
		params.Datastore = nil // the run has failed, and goes on in memory
		store, _ = record.Open(context.Background(), params)
	}
	d.store = store
	node.collectLater(store)
	return store
}

func (node *Node) collectLater(store *record.Store) {
	n := node.net
	n.After(store.CollectInterval(), func() {
		if node.disk != nil && node.disk.store == store {
			n.fail(node, store.Collect(context.Background(), n.now))
			node.collectLater(store)
		}
	})
}

// Providers returns the providers of key that the node holds, freshest first.
func (node *Node) Providers(key string) []*kadt.Peer {
	if node.disk == nil {
		return nil
	}
	providers, err := node.store().Providers(nil, node.net.now, kadt.KeyOf(key))
	node.net.fail(node, err)
	return providers
}

// Value returns the value that the node holds under key, or nil.
func (node *Node) Value(key string) []byte {
	if node.disk == nil {
		return nil
	}
	r, err := node.store().GetValue(node.net.now, key)
	node.net.fail(node, err)
	if r == nil {
		return nil
	}
	return append([]byte{}, r.Value...)
}

// StartProviding has the node announce keys, and keep announcing them.
func (node *Node) StartProviding(keys ...string) error {
	for chunk := range slices.Chunk(keys, 1<<15) {
		items := make([]kadt.Item, len(chunk))
		for i, key := range chunk {
			if err := record.CheckProviderKey(node.net.world.Swarm, key); err != nil {
				return err
			}
			items[i].Target = kadt.NewTarget(key)
		}
		if err := node.keep(items); err != nil {
			return err
		}
	}
	return nil
}

// StartRepublishing has the node store a value, and keep it alive.
func (node *Node) StartRepublishing(key string, value []byte) error {
	value = append([]byte{}, value...)
	if err := node.store().PutValue(context.Background(), node.net.now, node.ID(), key, value); err != nil {
		return err
	}
	return node.keep([]kadt.Item{{Target: kadt.NewTarget(key), Value: value, Published: node.net.now}})
}

// StopPublishing undoes [Node.StartProviding] and [Node.StartRepublishing].
func (node *Node) StopPublishing(keys ...string) error {
	var items []kadt.Item
	for _, key := range keys {
		items = append(items, kadt.Item{Target: kadt.NewTarget(key)}, kadt.Item{Target: kadt.NewTarget(key), Value: []byte{}})
	}
	return node.store().Drop(context.Background(), items)
}

// Kept returns how a key that the node republishes stands, or nil.
func (node *Node) Kept(key string) *kadt.Item {
	item, err := node.store().Kept(kadt.KeyOf(key))
	node.net.fail(node, err)
	return item
}

func (node *Node) keep(items []kadt.Item) error {
	p := node.wake()
	if p == nil {
		return errDown
	}
	page, err := node.store().Keep(context.Background(), items)
	if page != nil {
		p.step(kadt.Event{Kind: kadt.Kept, Page: page})
	}
	return err
}
