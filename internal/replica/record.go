// Package replica brings servers' copies of a record up to date. Whoever writes does so through a
// [Record]: a call, a read that repairs, republishing, and handing on. They choose the servers and
// the steps, and what a step means is decided here:
//
//	Ask ──► GET_VALUE ──► a version ──► Judge ──► the latest ──► Write ──► PUT_VALUE ──► confirmed
//
// A server holds a record if it has shown the latest valid version, or has confirmed that.
//
// PutValue and Provide write without asking, and after a refusal ask three servers why. A read repairs those of the
// closest that lack the latest version, unless equals without stamps compete. A kept value is read before it is
// renewed, and if the swarm has a better one the node keeps that from then on. A value that no server has
// confirmed gives way to the swarm's.
//
// It is pure.
package replica

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/replica/lifetime"
	"github.com/kadenza-dht/kadenza/kadt"
)

// The purposes of a record's requests.
const (
	ForCheck = "check" // a question about the value that a server holds
	ForWrite = "write" // a value or a provider record
)

// Record is one value or provider record, and how its copy stands at each of some servers.
type Record struct {
	cfg *kadt.Config
	// question asks for the value. write is the request for the version with the number writeOf.
	question kadt.Message
	write    *kadt.Message
	writeOf  int
	// publisher says that a write begins a new life. Anybody else passes on what is left of one.
	publisher bool
	// lifetime is how long that new life is to last, or zero for as long as servers allow.
	lifetime time.Duration
	versions
	copies []Copy
	// set is nil unless the record is in one.
	set *Set
}

// Copy is what is known of one server's copy.
type Copy struct {
	Server *kadt.Peer
	// Asked and Written are how the last question and the last write stand.
	Asked, Written Exchange
	// shown and sent are the numbers of the versions that it has shown and was sent, or zero.
	shown, sent int
	// began is when the life of the copy that it has shown did, or zero if it has not said.
	began kadt.Time
	// stamp is that of the copy that it has shown, or zero.
	stamp uint64
	// votes says that the copy counts among versions that rank equal, and stale that it has
	// missed a renewal of ours.
	votes, stale bool
}

// Exchange is how a request to a server stands.
type Exchange uint8

// The states of an exchange. Those from Replied on are final.
const (
	Unsent    Exchange = iota
	Awaited            // it is timely, or any delay is our own
	Slow               // its server is
	Replied            // for a write, that confirms it
	Refused            // the server has reset the stream
	Lost               // it has failed in any other way that was not our doing
	Withheld           // a limit of ours has ended it
	Outranked          // the server has kept a value with a greater stamp
	Early              // it went out before the server was known to be there, or before its stamp was settled
)

// Open reports whether its outcome is still to come.
func (e Exchange) Open() bool { return e == Awaited || e == Slow }

func newRecord(cfg *kadt.Config, key string) Record {
	return Record{cfg: cfg, question: kadt.Message{Type: kadt.GetValue, Key: key, Tag: kadt.Tag{Purpose: ForCheck}}}
}

// Announced returns the provider record of an ADD_PROVIDER. It can only be written.
func Announced(cfg *kadt.Config, announcement kadt.Message) Record {
	r := Published(cfg, kadt.Record{Key: announcement.Key}, 0)
	announcement.Tag = kadt.Tag{Purpose: ForWrite}
	r.write, r.writeOf = &announcement, 1
	return r
}

// Published returns a value of our own. Where stamps do not tell, versions of equal rank that servers
// took before since are older than it.
func Published(cfg *kadt.Config, own kadt.Record, since kadt.Time) Record {
	r := newRecord(cfg, own.Key)
	r.publisher, r.since, r.lifetime = true, since, own.TTL
	r.addOwn(&own, true)
	return r
}

// Held returns a value that we hold for somebody else.
func Held(cfg *kadt.Config, own kadt.Record) Record {
	r := newRecord(cfg, own.Key)
	r.since = own.Received
	r.addOwn(&own, true)
	return r
}

// Sought returns a value that is being read. Our own copy may have none, and is judged like any other.
func Sought(cfg *kadt.Config, own kadt.Record) Record {
	r := newRecord(cfg, own.Key)
	if own.Value != nil {
		r.addOwn(&own, false)
	}
	return r
}

// Reserve makes room for so many servers.
func (r *Record) Reserve(servers int) {
	r.copies, r.all = slices.Grow(r.copies, servers), slices.Grow(r.all, 1)
}

// Copies returns those of all servers that have been asked or written to, or have shown one. The
// pointers to them hold until there is another.
func (r *Record) Copies() []Copy { return r.copies }

// At returns a server's copy, or nil.
func (r *Record) At(server *kadt.Peer) *Copy {
	head := server.Key().Head()
	for i := range r.copies {
		if other := r.copies[i].Server; other.Key().Head() == head && other.Key() == server.Key() {
			return &r.copies[i]
		}
	}
	return nil
}

func (r *Record) open(server *kadt.Peer) *Copy {
	c := r.At(server)
	if c == nil {
		r.copies = append(r.copies, Copy{})
		c = &r.copies[len(r.copies)-1]
	}
	c.Server = server
	return c
}

// Ask asks a server what it holds, and forgets what it has shown or confirmed before.
func (r *Record) Ask(server *kadt.Peer, out []kadt.Command) []kadt.Command {
	c := r.open(server)
	c.shown, c.sent = 0, 0
	r.move(&c.Asked, Awaited)
	send := kadt.NewSend(server, &r.question)
	send.Record = r.Latest() // its reply is likely to be as large
	return append(out, send)
}

// Show takes a server's reply to a GET_VALUE that the caller has sent itself.
func (r *Record) Show(now kadt.Time, server *kadt.Peer, reply *kadt.Message) {
	if reply == nil || reply.Record == nil || reply.Record.Key != r.question.Key {
		return
	}
	c, theirs := r.open(server), reply.Record
	if c.shown != 0 {
		return // it was asked twice
	}
	c.shown, c.began, c.stamp = r.number(theirs), theirs.Received, theirs.Stamp
	v := &r.all[c.shown-1]
	v.stamp = max(v.stamp, c.stamp)
	if v.extra == "" && theirs.Extra != "" && len(theirs.Extra) <= lifetime.MaxExtra {
		v.extra, r.writeOf = theirs.Extra, 0 // a write without them would replace that server's
	}
	if theirs.TTL > 0 {
		c.began = lifetime.Start(now, theirs, r.cfg)
		v.written = max(v.written, c.began)
	}
	// One write reaches its servers at different times. Only our own copy shows that there has
	// been a renewal, since any server can claim a longer life.
	c.stale = v.own && theirs.TTL > 0 && r.ownBegan != 0 && c.began < r.ownBegan.Add(-r.cfg.RequestTimeout)
	// A holder must not undo a write that it cannot date. The publisher knows that its own is the last.
	undated := c.began == 0 && !r.publisher
	bothStamped := c.stamp != 0 && r.all[0].stamp != 0
	c.votes = v.own || undated || bothStamped || r.since == 0 || c.began >= r.since
}

// Write sends a server the latest version. There must be one.
func (r *Record) Write(server *kadt.Peer, out []kadt.Command) []kadt.Command {
	latest := r.latest()
	if r.writeOf != latest {
		v := &r.all[latest-1]
		began := v.written
		if r.publisher {
			began = 0
		}
		record := kadt.Record{Key: r.question.Key, Value: v.record.Value, Received: began, TTL: r.lifetime, Stamp: r.Stamp(), Extra: v.extra}
		r.write, r.writeOf = new(lifetime.Copy(record)), latest
		r.write.Tag = kadt.Tag{Purpose: ForWrite, Index: r.question.Tag.Index}
	}
	c := r.open(server)
	c.sent = latest
	r.move(&c.Written, Awaited)
	return append(out, kadt.NewSend(server, r.write))
}

// Restamp gives our own version a greater stamp. Those who have confirmed it are due to get it again.
func (r *Record) Restamp(stamp uint64) {
	r.all[0].stamp, r.writeOf = stamp, 0
	for i := range r.copies {
		if c := &r.copies[i]; c.Written == Replied {
			r.Discount(c)
		}
	}
}

// Discount marks a write that has ended as [Early].
func (r *Record) Discount(c *Copy) { r.move(&c.Written, Early) }

// Outrank marks a write that has ended as [Outranked].
func (r *Record) Outrank(c *Copy) { r.move(&c.Written, Outranked) }

// Holds reports whether a server has the latest version, with all of its life.
func (r *Record) Holds(server *kadt.Peer) bool {
	c, latest := r.At(server), r.latest()
	if c == nil || latest == 0 {
		return false
	}
	return (c.shown == latest && !c.stale) || (c.sent == latest && c.Written == Replied)
}

// Lacks reports whether a server is due the latest version: it neither holds that, nor has been
// sent it, nor is being sent another.
func (r *Record) Lacks(server *kadt.Peer) bool {
	c := r.At(server)
	return c == nil || (!r.Holds(server) && c.sent != r.latest() && !c.Written.Open())
}

// Count counts the questions and the writes that are in some state.
func (r *Record) Count(state Exchange) (questions, writes int) {
	for i := range r.copies {
		if r.copies[i].Asked == state {
			questions++
		}
		if r.copies[i].Written == state {
			writes++
		}
	}
	return questions, writes
}

// Busy reports whether an outcome or a verdict is still to come.
func (r *Record) Busy() bool {
	return r.Unjudged() || slices.ContainsFunc(r.copies, func(c Copy) bool { return c.Asked.Open() || c.Written.Open() })
}

// Take takes any event, and returns the copy whose request it is about, or nil.
func (r *Record) Take(now kadt.Time, ev *kadt.Event) *Copy {
	tag := ev.Tag()
	if ev.Request == nil || (tag.Purpose != ForCheck && tag.Purpose != ForWrite) {
		return nil
	}
	c := r.At(ev.Peer)
	if c == nil {
		return nil
	}
	exchange := &c.Asked
	if tag.Purpose == ForWrite {
		exchange = &c.Written
	}
	if !exchange.Open() {
		return nil
	}
	r.move(exchange, exchangeAfter(ev))
	if ev.Kind == kadt.Replied && tag.Purpose == ForCheck {
		r.Show(now, c.Server, ev.Reply)
	}
	return c
}

func exchangeAfter(ev *kadt.Event) Exchange {
	switch ours := ev.Cause.IsLocal(); {
	case ev.Kind == kadt.Replied:
		return Replied
	case ev.Kind == kadt.Overdue && ours:
		return Awaited
	case ev.Kind == kadt.Overdue:
		return Slow
	case ours:
		return Withheld
	case ev.Cause == kadt.Refused:
		return Refused
	default:
		return Lost
	}
}

func (r *Record) move(exchange *Exchange, to Exchange) {
	if r.set != nil {
		r.set.counts[*exchange]--
		r.set.counts[to]++
	}
	*exchange = to
}
