package journal

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// maxKnown bounds the peers that are referred to by number. The table starts
// afresh when it is full.
const maxKnown = 1 << 14

var errDamaged = errors.New("damaged frame")

// codec goes through a step field by field, either writing or reading. With one
// description for both directions, they cannot disagree.
type codec struct {
	// format is the journal's version. Each field is in the versions from its own on.
	format  int
	reading bool
	// data is the output so far, or the input that is left.
	data []byte
	err  error

	last  kadt.Time
	known []*kadt.Peer
	// numbers finds the latest of a peer's entries in known, when writing.
	numbers map[kadt.Key]int
}

type integer interface {
	~uint8 | ~int32 | ~int | ~int64 | ~uint64
}

func number[T integer](c *codec, v *T) {
	if !c.reading {
		c.data = binary.AppendUvarint(c.data, uint64(*v))
		return
	}
	n, size := binary.Uvarint(c.data)
	if size <= 0 {
		c.data, c.err = nil, errDamaged
		return
	}
	*v, c.data = T(n), c.data[size:]
}

func (c *codec) flags(flags ...*bool) {
	var packed uint64
	for i, f := range flags {
		if *f {
			packed |= 1 << i
		}
	}
	number(c, &packed)
	if c.reading {
		for i, f := range flags {
			*f = packed&(1<<i) != 0
		}
	}
}

// length codes n, which is -1 for nil. Every element takes a byte at least.
func (c *codec) length(n int) int {
	coded := uint64(n + 1)
	number(c, &coded)
	if c.reading && (c.err != nil || coded > uint64(len(c.data))+1) {
		c.data, c.err = nil, errDamaged
		return -1
	}
	return int(coded) - 1
}

func lengthOf[T any](s []T) int {
	if s == nil {
		return -1
	}
	return len(s)
}

func (c *codec) bytes(b *[]byte) {
	if n := c.length(lengthOf(*b)); !c.reading {
		c.data = append(c.data, *b...)
	} else if n >= 0 {
		*b, c.data = c.data[:n:n], c.data[n:]
	}
}

func text[T ~string](c *codec, s *T) {
	b := []byte(*s)
	c.bytes(&b)
	if c.reading {
		*s = T(b)
	}
}

func list[T any](c *codec, s *[]T, element func(*T)) {
	n := c.length(lengthOf(*s))
	if c.reading && n >= 0 {
		*s = []T{}
	}
	for i := 0; i < n && c.err == nil; i++ {
		if c.reading {
			*s = append(*s, *new(T))
		}
		element(&(*s)[i])
	}
}

func optional[T any](c *codec, p **T, fields func(*T)) {
	present := *p != nil
	c.flags(&present)
	if !present {
		return
	}
	if c.reading {
		*p = new(T)
	}
	fields(*p)
}

// peer codes 0 for nil, 1 for a peer that follows, and 2+i for known[i].
func (c *codec) peer(p **kadt.Peer) {
	var ref uint64
	if *p != nil {
		ref = 1
		if i, ok := c.numbers[(*p).Key()]; ok && slices.Equal(c.known[i].Addrs(), (*p).Addrs()) {
			ref = uint64(i) + 2
		}
	}
	number(c, &ref)
	switch {
	case ref == 1:
		c.newPeer(p)
	case ref == 0 || !c.reading:
	case ref-2 < uint64(len(c.known)):
		*p = c.known[ref-2]
	default:
		c.data, c.err = nil, errDamaged
	}
}

func (c *codec) newPeer(p **kadt.Peer) {
	var id peer.ID
	var addrs []kadt.Addr
	if !c.reading {
		id, addrs = (*p).ID(), (*p).Addrs()
	}
	text(c, &id)
	list(c, &addrs, func(a *kadt.Addr) {
		raw := a.Raw()
		text(c, &raw)
		if c.reading {
			*a, _ = kadt.ParseAddr([]byte(raw)) // NewPeer drops the zero Addr
		}
	})
	if len(c.known) == maxKnown {
		c.known = c.known[:0]
		clear(c.numbers)
	}
	if c.reading {
		*p = kadt.NewPeer(id, addrs...)
	} else {
		c.numbers[(*p).Key()] = len(c.known)
	}
	c.known = append(c.known, *p)
}

func (c *codec) peers(peers *[]*kadt.Peer) { list(c, peers, c.somePeer) }

// somePeer is for one that is never nil.
func (c *codec) somePeer(p **kadt.Peer) {
	c.peer(p)
	if *p == nil {
		c.data, c.err = nil, errDamaged
	}
}

func (c *codec) target(t *kadt.Target) {
	text(c, &t.Preimage)
	if c.reading && t.Preimage != "" {
		t.Key = kadt.KeyOf(t.Preimage)
	}
}

func (c *codec) step(s *Step) {
	delta := s.Now - c.last
	number(c, &delta)
	c.last += delta
	s.Now = c.last

	ev := &s.Event
	number(c, &ev.Kind)
	number(c, &ev.Cause)
	number(c, &ev.Verdict)
	c.flags(&ev.Yes, &ev.Inbound)
	if ev.Kind == kadt.SetMode {
		number(c, &ev.Mode)
	}
	number(c, &ev.Op)
	number(c, &ev.ID)
	c.peer(&ev.Peer)
	c.peers(&ev.Peers)
	text(c, &ev.Detail)
	optional(c, &ev.Reply, c.message)
	optional(c, &ev.Task, c.task)
	optional(c, &ev.Page, c.page)
	list(c, &s.Commands, c.summary)
	// The details are an optional tail of the frame.
	present := len(s.Details) > 0
	if c.reading {
		present = len(c.data) > 0
	}
	if present {
		list(c, &s.Details, c.detail)
	}
}

func (c *codec) detail(d *Detail) {
	optional(c, &d.Request, func(m *kadt.Message) {
		number(c, &m.Type)
		text(c, &m.Key)
	})
	text(c, &d.Err)
	c.flags(&d.Surrounded)
	number(c, &d.Hops)
}

func (c *codec) summary(s *Summary) {
	number(c, &s.Kind)
	number(c, &s.Op)
	number(c, &s.ID)
	text(c, &s.Peer)
	number(c, &s.Hash)
}

func (c *codec) message(m *kadt.Message) {
	number(c, &m.Type)
	text(c, &m.Key)
	optional(c, &m.Record, func(r *kadt.Record) {
		text(c, &r.Key)
		c.bytes(&r.Value)
		number(c, &r.Received)
		if c.format >= 2 {
			number(c, &r.TTL)
		}
		if c.format >= 3 {
			number(c, &r.Stamp)
			text(c, &r.Extra)
		}
	})
	c.peers(&m.Closer)
	c.peers(&m.Providers)
	if c.format >= 3 {
		c.flags(&m.Undialable, &m.OmitsRequester, &m.Withdrew)
	}
	if c.format >= 4 {
		optional(c, &m.Watch, c.watch)
	}
}

func (c *codec) watch(w *kadt.Watch) {
	number(c, &w.Version)
	c.flags(&w.Holds)
	list(c, &w.Listings, func(l *kadt.Listing) {
		c.somePeer(&l.Peer)
		c.flags(&l.Withdrawn)
		number(c, &l.Stamp)
		number(c, &l.AddrsStamp)
	})
}

func (c *codec) task(t *kadt.Task) {
	number(c, &t.Kind)
	c.target(&t.Target)
	number(c, &t.Count)
	c.bytes(&t.Value)
	c.peers(&t.Peers)
	list(c, &t.Items, c.item)
	c.peers(&t.Via)
	number(c, &t.Timeout)
	c.flags(&t.ReadOnly, &t.Follow)
	if c.format >= 2 {
		number(c, &t.Written)
	}
	if c.format >= 3 {
		number(c, &t.Stamp)
		number(c, &t.Replaces)
		text(c, &t.Extra)
	}
	if c.format >= 4 {
		number(c, &t.Lifetime)
		number(c, &t.Job)
	}
}

func (c *codec) item(item *kadt.Item) {
	c.target(&item.Target)
	c.bytes(&item.Value)
	number(c, &item.Published)
	number(c, &item.Holders)
	c.flags(&item.Pending)
	if c.format >= 2 {
		number(c, &item.Lacking)
		c.bytes(&item.Marks)
	}
	if c.format >= 3 {
		number(c, &item.Stamp)
		text(c, &item.Extra)
	}
}

func (c *codec) page(p *kadt.Page) {
	number(c, &p.Job)
	number(c, &p.From)
	number(c, &p.To)
	number(c, &p.Before)
	number(c, &p.Limit)
	list(c, &p.Items, c.item)
	c.flags(&p.More)
	optional(c, &p.Cursor, func(cursor *kadt.Cursor) {
		number(c, &cursor.Position)
		number(c, &cursor.Due)
		c.peer(&cursor.Announced)
		if c.format >= 3 {
			number(c, &cursor.SwarmSize)
		}
	})
	if c.format >= 2 {
		list(c, &p.Heads, func(head *uint64) { number(c, head) })
		list(c, &p.Servers, c.server)
	}
	if c.format >= 3 {
		number(c, &p.Holders)
	}
	if c.format >= 4 {
		list(c, &p.Ledger, func(h *kadt.Holder) {
			c.somePeer(&h.Peer)
			number(c, &h.Radius)
			number(c, &h.Until)
		})
	}
}

func (c *codec) server(s *kadt.Server) {
	c.somePeer(&s.Peer)
	number(c, &s.Named)
	number(c, &s.Answered)
	number(c, &s.Failed)
	number(c, &s.RoundTrip)
	c.flags(&s.Listed)
}
