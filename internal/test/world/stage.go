package world

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// Stage runs the nodes of a plan, which are numbered from 0 in the order of their arrival.
// Time passes only in Advance.
type Stage interface {
	// Backdrop counts the nodes that are there before the first Add.
	Backdrop() int
	// Attackers returns the identities of the plan's attack.
	Attackers() []*kadt.Peer
	Add(client bool, bootstrap []int)
	// Strike begins a fault, and ends it when its time is over.
	Strike(f sim.Fault, nodes []int)
	// Begin starts a call, and fills in its outcome when that returns.
	Begin(c *Call)
	Advance(d time.Duration)

	// Peer returns a node at the addresses that it states now.
	Peer(node int) *kadt.Peer
	// The following are only for nodes that are up.
	Status(node int) Status
	Value(node int, key string) string
	Providers(node int, key string) []peer.ID
	// Kept returns how a key stands that the node republishes, or nil.
	Kept(node int, key string) *kadt.Item
	// Dialed reports whether a node has a connection that it has opened to another. A stage without an adapter says no.
	Dialed(node, to int) bool
	// Requests counts those that all nodes have sent, if the stage knows.
	Requests() int
	// Err returns a breach of the core's contracts.
	Err() error
}

// Status is what a node says of itself.
type Status struct {
	Joined bool
	Reason string
	Table  []*kadt.Peer
	// Undialable says that it warns that others cannot dial it.
	Undialable bool
	// Size is its estimate of the swarm. It counts only under attack.
	Size float64
	// Sent counts its requests in all its lives, and Opened the connections that it has opened, if the stage knows.
	Sent, Opened int
}

// Call is one call of a node.
type Call struct {
	Do   string
	Node int
	// Keys has one for most calls. That of FindPeer is the peer's ID.
	Keys     []string
	Value    string
	Count    int
	Deadline time.Duration
	Whole    bool
	Lifetime time.Duration

	Outcome
	// asked has the peer of each of its questions about its key.
	asked map[kadt.RequestID]peer.ID
}

// Outcome is what a call came to. Its errors are those of package kadt.
type Outcome struct {
	Returned bool
	Took     time.Duration
	Err      error
	// Peers are the closest, the holders, the peer that was sought, or the providers.
	Peers []*kadt.Peer
	// FoundAfter has the time of each provider.
	FoundAfter []time.Duration
	Got        string
	// Changes has all that a watch has yielded. Its times are not set.
	Changes []sim.Change
	// Answered lists the servers that have answered a read or a search before it returned.
	Answered []peer.ID
	// Op is the core's number for it, if the stage knows that.
	Op kadt.OpID
}

// follow takes each event and command of the call's operation, with the other nil.
func (c *Call) follow(ev *kadt.Event, cmd *kadt.Command) {
	switch {
	case cmd != nil && (cmd.Kind == kadt.Return || cmd.Kind == kadt.Done):
		c.asked = nil
	case c.asked == nil:
	case cmd != nil && cmd.Kind == kadt.Send && cmd.Request != nil:
		if t := cmd.Request.Type; t == kadt.GetValue || t == kadt.GetProviders {
			c.asked[cmd.ID] = cmd.Peer.ID()
		}
	case ev != nil && ev.Kind == kadt.Replied && c.asked[ev.ID] != "":
		c.Answered = append(c.Answered, c.asked[ev.ID])
		delete(c.asked, ev.ID)
	}
}
