// Package digest hashes events and commands, quickly and the same everywhere. It
// tells runs apart; it is no defence against an adversary. Journals store these
// hashes, so changing one changes the journal's format.
package digest

import (
	"math/bits"

	"github.com/cespare/xxhash/v2"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Hash is a running hash. Its zero value is ready.
type Hash uint64

// Word adds a number.
func (h *Hash) Word(w uint64) {
	high, low := bits.Mul64(uint64(*h)^w^0xa0761d6478bd642f, 0x9e3779b97f4a7c15)
	*h = Hash(high ^ low)
}

// Event adds all that a driver sets in an event.
func (h *Hash) Event(ev *kadt.Event) {
	h.Word(uint64(ev.Kind) | uint64(ev.Cause)<<8 | uint64(ev.Verdict)<<16 | flag(ev.Yes)<<24 | flag(ev.Inbound)<<25 | uint64(ev.Mode)<<32)
	h.Word(uint64(ev.Op)<<32 ^ uint64(ev.ID))
	h.peer(ev.Peer)
	h.peers(ev.Peers)
	h.message(ev.Reply)
	h.text(ev.Detail)
	h.page(ev.Page)
	if t := ev.Task; t != nil {
		h.Word(uint64(t.Kind) | flag(t.ReadOnly)<<8 | uint64(t.Count)<<16)
		h.Word(t.Target.Key.Head())
		h.Word(uint64(t.Timeout))
		h.Word(xxhash.Sum64(t.Value))
		h.peers(t.Peers)
		h.peers(t.Via)
		h.items(t.Items)
	}
}

// Command adds a command.
func (h *Hash) Command(cmd *kadt.Command) {
	h.Word(uint64(cmd.Kind) | flag(cmd.Yes)<<8 | flag(cmd.DialBack)<<9)
	h.Word(uint64(cmd.Op)<<32 ^ uint64(cmd.ID))
	h.peer(cmd.Peer)
	if cmd.Peer != nil && cmd.Kind != kadt.Added {
		for _, a := range cmd.Peer.Addrs() {
			h.text(a.Raw())
		}
	}
	h.peers(cmd.Peers)
	h.message(cmd.Request)
	for _, m := range cmd.Batch {
		h.message(m)
	}
	h.record(cmd.Record)
	h.record(cmd.Best)
	h.page(cmd.Page)
	if r := cmd.Result; r != nil {
		h.Word(flag(r.Surrounded) | uint64(r.Hops)<<1)
		h.peers(r.Peers)
		h.Word(xxhash.Sum64(r.Value))
		if r.Err != nil {
			h.text(r.Err.Error())
		}
	}
}

func flag(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}

func (h *Hash) text(s string) {
	if s != "" {
		h.Word(xxhash.Sum64String(s))
	}
}

func (h *Hash) peer(p *kadt.Peer) {
	if p != nil {
		h.Word(p.Key().Head())
	}
}

func (h *Hash) peers(peers []*kadt.Peer) {
	for _, p := range peers {
		h.peer(p)
	}
}

func (h *Hash) record(r *kadt.Record) {
	if r != nil {
		h.text(r.Key)
		h.Word(xxhash.Sum64(r.Value))
		h.optional(uint64(r.TTL))
		h.optional(r.Stamp)
		h.text(r.Extra)
	}
}

// optional adds a number unless it is zero, as it is in journals from before its field.
func (h *Hash) optional(w uint64) {
	if w != 0 {
		h.Word(w)
	}
}

func (h *Hash) message(m *kadt.Message) {
	if m != nil {
		h.Word(uint64(m.Type) | uint64(len(m.Closer))<<32 | flag(m.Undialable)<<63)
		h.text(m.Key)
		h.record(m.Record)
		h.peers(m.Closer)
		h.peers(m.Providers)
		h.optional(uint64(m.Lifetime))
		h.optional(m.Stamp)
		h.optional(flag(m.Withdrew))
		for _, key := range m.Withdraws {
			h.text(key)
		}
		if m.Watch != nil {
			h.Word(m.Watch.Version ^ uint64(m.Watch.Hold) ^ flag(m.Watch.Holds))
		}
	}
}

func (h *Hash) items(items []kadt.Item) {
	for i := range items {
		h.Word(items[i].Target.Key.Head())
		h.Word(uint64(items[i].Published))
		h.Word(uint64(items[i].Holders)<<1 | flag(items[i].Pending))
		h.optional(uint64(items[i].Lacking)<<32 | uint64(len(items[i].Marks)))
	}
}

func (h *Hash) page(p *kadt.Page) {
	if p == nil {
		return
	}
	for _, w := range [...]uint64{uint64(p.Job), p.From, p.To, uint64(p.Before), uint64(p.Limit), flag(p.More)} {
		h.Word(w)
	}
	h.optional(uint64(p.Holders))
	h.items(p.Items)
	for _, s := range p.Servers {
		h.peer(s.Peer)
	}
	for _, holder := range p.Ledger {
		h.peer(holder.Peer)
	}
	for _, head := range p.Heads {
		h.Word(head)
	}
	if p.Cursor != nil {
		h.Word(p.Cursor.Position)
		h.Word(uint64(p.Cursor.Due))
	}
}
