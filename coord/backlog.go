package coord

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// change is what a watch yields.
type change interface{ []byte | ProviderChange }

// backlog is the difference between what a watch knows, in all its swarms, and what its reader has been given. It
// does not grow with the reader's delay.
type backlog[T change] interface {
	add(nodeNote)
	peek() (next T, waiting bool)
	pop()
}

type valueBacklog struct {
	best *kadt.Record
	from *Coordinator
	// unread is the reader's copy of the best value, or nil once that has been taken.
	unread []byte
}

// add lets a swarm's later word stand even if the validator does not rank it higher.
func (b *valueBacklog) add(n nodeNote) {
	if b.best != nil && bytes.Equal(n.record.Value, b.best.Value) {
		return
	}
	if b.best != nil && n.node != b.from {
		verdict := n.node.validators.Compare(n.record, b.best, true)
		if later := verdict == kadt.Better || (verdict == kadt.Tied && n.record.Stamp > b.best.Stamp); !later {
			return
		}
	}
	b.best, b.from, b.unread = n.record, n.node, append([]byte{}, n.record.Value...)
}

func (b *valueBacklog) peek() ([]byte, bool) { return b.unread, b.unread != nil }

func (b *valueBacklog) pop() { b.unread = nil }

type providerBacklog struct {
	nodes []*Coordinator
	// byID has the providers that are present, or of which the reader thinks so.
	byID map[peer.ID]*watched
	// unread has those that differ from what the reader has, in order of their changes.
	unread []*watched
}

type watched struct {
	// in has the provider as each of the nodes sees it, or nil.
	in []*kadt.Peer
	// now is all of those together, and read is what the reader has. Either is nil for one that is gone.
	now, read *kadt.Peer
}

func (b *providerBacklog) add(n nodeNote) {
	w := b.byID[n.peer.ID()]
	if w == nil {
		w = &watched{in: make([]*kadt.Peer, len(b.nodes))}
		b.byID[n.peer.ID()] = w
	}
	present := n.peer
	if n.gone {
		present = nil
	} else {
		n.node.remember(present.Info())
	}
	w.in[slices.Index(b.nodes, n.node)], w.now = present, nil
	for _, p := range w.in {
		if w.now == nil {
			w.now = p
		} else if p != nil {
			w.now = w.now.Merge(p)
		}
	}
	switch i := slices.Index(b.unread, w); {
	case i < 0 && w.differs():
		b.unread = append(b.unread, w)
	case i >= 0 && !w.differs():
		b.unread = slices.Delete(b.unread, i, i+1)
	}
	if w.now == nil && w.read == nil {
		delete(b.byID, n.peer.ID())
	}
}

func (w *watched) differs() bool {
	if w.now == nil || w.read == nil {
		return w.now != w.read
	}
	return !w.now.Covers(w.read) || !w.read.Covers(w.now)
}

func (b *providerBacklog) peek() (ProviderChange, bool) {
	if len(b.unread) == 0 {
		return ProviderChange{}, false
	}
	w := b.unread[0]
	return ProviderChange{Provider: cmp.Or(w.now, w.read).Info(), Gone: w.now == nil}, true
}

func (b *providerBacklog) pop() {
	w := b.unread[0]
	if w.now == nil {
		delete(b.byID, w.read.ID())
	}
	w.read, b.unread = w.now, b.unread[1:]
}
