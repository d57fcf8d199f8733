package query

import (
	"crypto/sha256"
	"slices"

	"github.com/kadenza-dht/kadenza/internal/replica/lifetime"
	"github.com/kadenza-dht/kadenza/kadt"
)

// versions collects the copies of one value, and finds the latest among them. Each
// distinct version is judged once, outside the core.
//
// A validator may rank several versions equal. Servers then keep whichever came last,
// and a write that succeeded has reached a majority. So among equals the one that
// most servers hold is the latest, and our own copy has no say.
type versions struct {
	cfg *kadt.Config
	// all is in order of arrival, and the first judged have a verdict.
	all     []version
	judged  int
	judging bool
	copies  []heldCopy
	// since, if set, keeps the copies of other versions than ours from counting among
	// equals unless their servers took them after it.
	since kadt.Time
}

type version struct {
	digest [sha256.Size]byte
	// record is nil once the version is known not to be among the best.
	record *kadt.Record
	// own says that our own store has it.
	own   bool
	valid bool
	// copies counts the servers that hold it, and votes those that count among equals.
	copies, votes int
	// received is when the last of them took it, by its own clock.
	received kadt.Time
	// written is when its life began, by the latest of the copies that say so, or zero.
	written kadt.Time
}

type heldCopy struct {
	peer   *kadt.Peer
	digest [sha256.Size]byte
}

// addOwn adds our own copy, which is judged like any other.
func (vs *versions) addOwn(record *kadt.Record) {
	v := vs.find(record)
	v.own, v.written = true, record.Received
}

// beginWith starts from our own copy, which needs no verdict.
func (vs *versions) beginWith(record *kadt.Record, cfg *kadt.Config) {
	vs.cfg = cfg
	vs.addOwn(record)
	vs.all[0].valid, vs.judged = true, 1
}

// add books the copy in a reply, if it has one under key.
func (vs *versions) add(now kadt.Time, from *kadt.Peer, reply *kadt.Message, key string) {
	if reply == nil || reply.Record == nil || reply.Record.Key != key || vs.copyAt(from) != nil {
		return
	}
	v := vs.find(reply.Record)
	vs.copies = append(vs.copies, heldCopy{from, v.digest})
	v.copies++
	v.received = max(v.received, reply.Record.Received)
	if reply.Record.TTL > 0 {
		v.written = max(v.written, lifetime.Start(now, reply.Record, vs.cfg))
	}
	if v.own || vs.since == 0 || reply.Record.Received > vs.since {
		v.votes++
	}
}

// find returns the version of a record. The pointer holds until the next find.
func (vs *versions) find(record *kadt.Record) *version {
	digest := sha256.Sum256(record.Value)
	i := slices.IndexFunc(vs.all, func(v version) bool { return v.digest == digest })
	if i < 0 {
		i = len(vs.all)
		vs.all = append(vs.all, version{digest: digest, record: record})
	}
	return &vs.all[i]
}

func (vs *versions) copyAt(p *kadt.Peer) *heldCopy {
	for i := range vs.copies {
		if sameKey(vs.copies[i].peer.Key(), p.Key()) {
			return &vs.copies[i]
		}
	}
	return nil
}

// holds reports whether p has shown a copy of v.
func (vs *versions) holds(p *kadt.Peer, v *version) bool {
	held := vs.copyAt(p)
	return held != nil && held.digest == v.digest
}

func (vs *versions) unjudged() bool { return vs.judged < len(vs.all) }

// judge asks about the next version. Each verdict may change the best, so they go
// one at a time.
func (vs *versions) judge(out []kadt.Command) []kadt.Command {
	if vs.judging || !vs.unjudged() {
		return out
	}
	vs.judging = true
	cmd := kadt.Command{Kind: kadt.Judge, Record: vs.all[vs.judged].record}
	if best := vs.latest(); best != nil {
		cmd.Best = best.record
	}
	return append(out, cmd)
}

// verdict takes the answer to judge, and returns the version if it beats all others.
func (vs *versions) verdict(verdict kadt.Verdict) (better *version) {
	if !vs.judging {
		return nil
	}
	v := &vs.all[vs.judged]
	v.valid = verdict != kadt.Invalid
	switch {
	case v.valid && (verdict == kadt.Better || vs.latest() == nil):
		for i := range vs.judged {
			vs.all[i].record = nil
		}
		better = v
	case verdict != kadt.Tied:
		v.record = nil
	}
	vs.judging = false
	vs.judged++
	return better
}

// latest returns the best version that has been judged, or nil.
func (vs *versions) latest() (latest *version) {
	for i := range vs.judged {
		v := &vs.all[i]
		switch {
		case v.record == nil:
		case latest == nil || v.votes > latest.votes:
			latest = v
		case v.votes == latest.votes && v.votes > 0 && v.received > latest.received:
			latest = v
		}
	}
	return latest
}

// contested reports whether servers hold several versions that rank best.
func (vs *versions) contested() bool {
	best := 0
	for _, v := range vs.all[:vs.judged] {
		if v.record != nil && v.copies > 0 {
			best++
		}
	}
	return best > 1
}

// validCopies counts the copies of all valid versions, our own among them.
func (vs *versions) validCopies() (n int) {
	for _, v := range vs.all {
		if v.valid {
			n += v.copies
		}
		if v.valid && v.own {
			n++
		}
	}
	return n
}
