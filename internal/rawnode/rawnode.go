// Package rawnode is the part of a node that touches its store. The coordinator and the
// simulator both call it, so that the simulator tests what really runs.
//
// The core decides, and this package does what the core may not, because it reads,
// writes or checks signatures: starting from the store (this file), preparing a call and
// acting on its result (calls.go), keeping keys (kept.go), holding the reads of watches (holds.go),
// and carrying out the store's commands (commands.go). A driver adds time, transport and concurrency.
//
// It starts no goroutine and reads no clock. Its methods may block on the datastore, and
// are safe for concurrent use.
package rawnode

import (
	"context"
	"errors"
	"fmt"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// Params is what a driver gives a [Node].
type Params struct {
	// Store describes the store. Its Addresses must be set.
	Store record.Params
	// Durable says that the datastore outlives the node.
	Durable bool
	// Streams and Connections are how many the host lets others keep open, or zero if it has no limit.
	Streams, Connections int
	// Deliver queues an event for the core.
	Deliver func(kadt.Event)
	// Failed is told of the datastore's errors that no caller will see.
	Failed func(error)
}

// Node is a store, and what a node does with it.
type Node struct {
	// Store is for reading, and for answering requests.
	Store  *record.Store
	params Params
	holds  holds
}

// Open reads through the datastore. When ctx ends, all use of it fails.
func Open(ctx context.Context, params Params) (*Node, error) {
	n := &Node{params: params}
	params.Store.Changed = n.holds.wake
	store, err := record.Open(ctx, params.Store)
	if err != nil {
		return nil, err
	}
	n.Store = store
	return n, nil
}

// Startup returns the events that tell a new core what the store holds.
func (n *Node) Startup() (events []kadt.Event, err error) {
	table, err := n.Store.Table()
	if err != nil {
		return nil, fmt.Errorf("reading the saved routing table: %w", err)
	}
	kept, err := n.Store.Resume()
	if err != nil {
		return nil, fmt.Errorf("reading the position of republishing: %w", err)
	}
	if len(table) > 0 {
		events = append(events, kadt.NewRestored(table, false))
	}
	events = append(events, kadt.NewStoreOpened(n.params.Durable))
	if kept != nil {
		events = append(events, kadt.Event{Kind: kadt.Kept, Page: kept})
	}
	withdrawals, err := n.Store.Withdrawals()
	if err != nil {
		return nil, fmt.Errorf("reading the ledger of holders: %w", err)
	}
	events = append(events, withdrawals...)
	if !n.params.Store.Config.OneHop {
		return events, nil
	}
	pages, err := n.Store.Servers()
	if err != nil {
		return nil, fmt.Errorf("reading the saved servers: %w", err)
	}
	for _, page := range pages {
		events = append(events, kadt.Event{Kind: kadt.Recalled, Page: page})
	}
	return events, nil
}

// SaveCycle notes when republishing began, if the node is stopping before it has published a key. The
// sweep saves its own cursor from then on.
func (n *Node) SaveCycle(ctx context.Context, began kadt.Time) error {
	page, err := n.Store.Resume()
	if kept, pending := n.Store.KeptCounts(); !n.params.Durable || page == nil || page.Cursor.Due != 0 || pending < kept {
		return err
	}
	return n.Store.SavePage(ctx, &kadt.Page{Cursor: &kadt.Cursor{Due: began}})
}

// Shutdown saves the core's last table, and puts all writes on disk. An empty table
// does not replace a saved one.
func (n *Node) Shutdown(ctx context.Context, table []*kadt.Peer) error {
	if !n.params.Durable {
		return nil
	}
	var err error
	if len(table) > 0 {
		err = n.saveTable(ctx, table)
	}
	return errors.Join(err, n.Store.Sync(ctx))
}

// report passes on an error that no caller will see, if there is one.
func (n *Node) report(err error) {
	if err != nil {
		n.params.Failed(err)
	}
}
