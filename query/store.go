package query

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/kadenza-dht/kadenza/internal/replica"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// maxInquiries bounds the servers that are asked why they refused a value.
	maxInquiries = 3
	// maxWriteAhead is the largest value, in bytes, that is worth sending to a peer
	// which may prove dead or not among the closest.
	maxWriteAhead = 1 << 10
	// maxRestamps bounds how often a value is written again with a greater stamp. A second time
	// takes another writer at the same moment, and then either of the two may be the later.
	maxRestamps = 3
)

// store is the operation behind PutValue and Provide. It walks to the key with FIND_NODE,
// and sends PUT_VALUE or ADD_PROVIDER to the k closest servers.
//
// It does not wait for the walk to end. Each of the closest gets the write as soon as
// it has answered and the walk has closed in, or at once if the cache has named it. For one that refuses or stalls, the next
// closest gets it too. But only the closest count towards the majority, since they are
// whom a reader asks. The caller returns at that majority, or at a quorum of its own,
// and the operation goes on until even the slow peers have had their chance.
type store struct {
	operation
	record replica.Record
	// outstanding counts the writes without an outcome.
	outstanding int
	refusals    reasons
	// withheld says that a limit of ours has ended a write.
	withheld bool
	// members are the peers among which the write needs a majority. Each step
	// rebuilds the list.
	members []*kadt.Peer
	// mostlyDead says that they have been fewer than those among them who are known to be dead.
	mostlyDead bool
	// settled says that a caller who waits for all has been let go.
	settled bool
	// restamps counts the times that the stamp has been raised.
	restamps int
	// inquiring says that a value has failed, and that the operation is finding out why.
	inquiring bool
}

func newStore(now kadt.Time, task *kadt.Task, s Setting) *store {
	k := s.Config.BucketSize
	st := &store{members: make([]*kadt.Peer, 0, k)}
	if task.Kind == kadt.TaskPutValue {
		own := kadt.Record{Key: task.Target.Preimage, Value: task.Value, TTL: task.Lifetime, Stamp: task.Stamp, Extra: task.Extra}
		st.record = replica.Published(s.Config, own, 0)
	} else {
		st.record = replica.Announced(s.Config, s.announcement(task, task.Target.Preimage))
	}
	st.record.Reserve(2 * k)
	s.Spares = 0 // extra queries hasten only the last peers, which the caller does not wait for
	st.begin(now, task, s, kadt.FindNode, k)
	st.result.Stamp = task.Stamp
	return st
}

// majorityOf returns how many of a key's closest servers a write needs. Around a
// surrounded key there are more than k, and a majority of k will do.
func majorityOf(closest int, cfg *kadt.Config) int { return min(closest, cfg.BucketSize)/2 + 1 }

// Step implements [kadt.Machine].
func (s *store) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if s.done {
		return out
	}
	if err := s.interrupted(now, &ev); err != nil {
		s.result.Peers = s.holders(s.result.Peers)
		if s.returned && s.outstanding == 0 && s.walk.sure() {
			err = nil // the majority stands, and only slow peers are missing
		}
		return s.end(err, out)
	}
	if s.inquiring {
		s.walk.lastChance = 0 // the walk is over
		return s.inquire(now, &ev, out)
	}
	if c := s.record.Take(now, &ev); c != nil {
		s.outcome(c, &ev)
		s.updateStanding(ev.Peer)
	}
	out = s.advance(now, &ev, out)
	if s.answer(&ev) != nil {
		// A write that went ahead of this answer may have failed already.
		displaced := s.updateStanding(ev.Peer)
		if displaced {
			out = s.advance(now, &kadt.Event{Kind: kadt.Tick}, out) // asks the next closest
		}
	}
	// In a swarm of fewer than β peers the walk never closes in, but it runs out of peers.
	closedIn := s.walk.closedIn()
	if arrived := closedIn || s.walk.tally(asked) == 0; arrived || s.walk.covered() {
		out = s.write(arrived, closedIn, out)
	}

	s.members = s.walk.responsible(s.members)
	s.mostlyDead = s.mostlyDead || s.walk.probed() > len(s.members)
	switch {
	case s.over():
		return s.conclude(now, out)
	case !s.returned && s.mayReturn():
		out = s.returnEarly(kadt.Result{Peers: s.holders(nil), Stamp: s.result.Stamp}, out)
	}
	if s.returned && !s.settled && s.onlyTheSilentLeft(now) {
		s.settled = true
		result := &kadt.Result{Peers: s.holders(nil), Stamp: s.result.Stamp}
		s.describe(result)
		out = append(out, kadt.Command{Kind: kadt.Settled, Result: result})
	}
	return out
}

// onlyTheSilentLeft reports whether the write has succeeded, and all that it still waits for are peers that are
// known to be dead, or have not even taken our connection. Others have the places of those, and they get the
// time of one more reply.
func (s *store) onlyTheSilentLeft(now kadt.Time) bool {
	if !s.walk.finished() || s.withheld || !s.walk.sure() || !s.quorate() {
		return false
	}
	dialing := s.walk.setting.Dialing
	silent := func(c *candidate) bool {
		return c.dead() || (c.state == overdue && !c.replied && dialing != nil && dialing(c.peer))
	}
	for _, c := range s.record.Copies() {
		if c.Written.Open() && !silent(s.walk.asked(c.Server)) {
			return false
		}
	}
	for i := range s.walk.paths {
		if slices.ContainsFunc(s.walk.paths[i].lookup.front(), func(c candidate) bool { return c.state == overdue && !silent(&c) }) {
			return false
		}
	}
	if s.walk.slow() == 0 {
		return true
	}
	s.graceEnds = cmp.Or(s.graceEnds, now.Add(s.walk.setting.ReplyTime))
	return s.graceEnds == kadt.Never
}

// over reports whether nothing that may still come can change the result.
func (s *store) over() bool {
	if s.outstanding > 0 || !s.walk.finished() {
		return false
	}
	return s.walk.tally(overdue) == 0 || s.outvoted()
}

// outcome takes an event about the write of a copy.
func (s *store) outcome(c *replica.Copy, ev *kadt.Event) {
	if c.Written.Open() {
		return
	}
	s.outstanding--
	asked := s.walk.asked(c.Server)
	switch {
	case c.Written == replica.Replied:
		s.checkStamp(c, ev)
	case c.Written != replica.Refused && (!asked.replied || !c.Server.Covers(asked.peer)):
		// The write went ahead of the peer's answer. If that comes or has come from another
		// address, the peer is written to again.
		s.record.Discount(c)
	case ev.Cause == kadt.Aborted && s.returned:
		// The node has written a later value, or withdrawn the key. That undoes no success.
	case c.Written == replica.Withheld:
		s.withheld = true // the peer keeps its place, since the next would fare no better
	default:
		s.refusals.add(ev)
	}
}

// checkStamp takes a confirmation. A server that holds a greater stamp names the one that would do,
// since our clock may be behind that of the last writer. The write then goes to all again.
//
// That is only right while the caller waits. Afterwards the other value may really be the later, or
// may not, so that server keeps its place and is no holder.
func (s *store) checkStamp(c *replica.Copy, ev *kadt.Event) {
	if s.result.Stamp == 0 {
		return
	}
	switch needed := ev.Reply.Record.Stamp; {
	case needed > s.result.Stamp && !s.returned && s.restamps < maxRestamps:
		s.result.Stamp = needed
		s.restamps++
		s.record.Restamp(needed)
	case ev.Request.Record.Stamp < s.result.Stamp:
		s.record.Discount(c)
	case needed > s.result.Stamp && s.returned:
		s.record.Outrank(c)
	}
}

// updateStanding takes a peer out of the walk's front while its write is overdue or once
// it has failed, and puts it back otherwise. It reports whether that changed anything.
func (s *store) updateStanding(p *kadt.Peer) bool {
	// After k refusals the record is at fault, and no further place is given away.
	replaceable := s.refusals.count < s.walk.setting.Config.BucketSize
	switch written := s.written(p); {
	case written == replica.Unsent:
		return false
	case replaceable && (written == replica.Refused || written == replica.Lost):
		return s.walk.setStanding(p, failed)
	case written == replica.Slow:
		return s.walk.setStanding(p, overdue)
	default:
		return s.walk.setStanding(p, answered)
	}
}

// write sends the record to those of the closest peers that are due to get it.
func (s *store) write(arrived, closedIn bool, out []kadt.Command) []kadt.Command {
	small := len(s.task.Value) <= maxWriteAhead
	for _, c := range s.walk.near {
		switch written := s.written(c.peer); {
		case written == replica.Unsent && c.state == answered && (arrived || small),
			written == replica.Unsent && c.state == asked && small && s.writesAhead(c, closedIn),
			written == replica.Early && c.state == answered:
			s.outstanding++
			out = s.record.Write(c.peer, out)
		}
	}
	return out
}

// writesAhead reports whether a peer gets the write before it has answered. All do if the cache
// covers the key. Otherwise one that is still being dialled does once the walk has closed in,
// which wins back the round trip that the handshake costs.
func (s *store) writesAhead(c *candidate, closedIn bool) bool {
	dialing := s.walk.setting.Dialing
	return s.walk.covered() || (closedIn && dialing != nil && dialing(c.peer))
}

func (s *store) written(p *kadt.Peer) replica.Exchange {
	if c := s.record.At(p); c != nil {
		return c.Written
	}
	return replica.Unsent
}

// count returns how many of the members have confirmed, and how many have failed to.
func (s *store) count() (confirmed, failed int) {
	for _, p := range s.members {
		switch s.written(p) {
		case replica.Replied:
			confirmed++
		case replica.Refused, replica.Lost, replica.Withheld:
			failed++
		default:
		}
	}
	return confirmed, failed
}

// ofMembers is how many of the members must confirm.
func (s *store) ofMembers() int { return s.needed(len(s.members)) }

// mayBeMembers counts the peers that are known to be dead and may yet prove to be back. Leaving
// them out makes a small swarm's majority smaller, so they get the time of a live peer's reply.
// If they are the greater part, the verdict on them must be a new one.
func (s *store) mayBeMembers() int {
	if s.walk.lastChance != 0 || s.mostlyDead {
		return s.walk.probed()
	}
	return 0
}

// needed is how many confirmations a write to so many of the closest needs.
func (s *store) needed(closest int) int {
	majority := majorityOf(closest, s.walk.setting.Config)
	return min(cmp.Or(s.walk.setting.WriteQuorum, majority), majority)
}

// quorate reports whether enough peers have confirmed. Beyond a majority of the members, those
// count too that have stood in for one.
func (s *store) quorate() bool {
	members, _ := s.count()
	_, all := s.record.Count(replica.Replied)
	return members >= s.ofMembers() && all >= min(s.walk.setting.WriteQuorum, len(s.members))
}

// outvoted reports whether so many members have failed that no majority is left.
func (s *store) outvoted() bool {
	_, failed := s.count()
	return !s.returned && len(s.members)-failed < s.ofMembers()
}

// mayReturn reports whether the caller can have its result while writes are still out.
func (s *store) mayReturn() bool {
	if len(s.record.Copies())-s.outstanding < s.ofMembers() {
		return false
	}
	confirmed, _ := s.count()

	switch {
	case !s.quorate() || s.withheld || !s.walk.sure() || !s.walk.checked():
		return false
	case confirmed < s.needed(len(s.members)+s.mayBeMembers()):
		return false
	case !s.walk.surelySurrounded() && s.hasBothMajorities(confirmed):
		return true
	default:
		// A crowd alone would make a majority, so all who answer must have had the write.
		unsettled := func(c *candidate) bool { return s.written(c.peer) < replica.Replied }
		return s.walk.finished() && !slices.ContainsFunc(s.walk.near, unsettled)
	}
}

// hasBothMajorities takes the confirmations of members that a crowd may have widened beyond k. Some
// readers see that crowd and some do not, so a write needs a majority both of all and of the closest k.
func (s *store) hasBothMajorities(confirmed int) bool {
	k := s.walk.setting.Config.BucketSize
	if len(s.members) <= k {
		return true
	}
	ofClosest := 0
	for _, p := range s.members[:k] {
		if s.written(p) == replica.Replied {
			ofClosest++
		}
	}
	return 2*confirmed > len(s.members) && ofClosest >= s.needed(k)
}

func (s *store) conclude(now kadt.Time, out []kadt.Command) []kadt.Command {
	s.result.Peers = s.holders(s.result.Peers)
	if err := s.finalError(nil); err != nil {
		return s.end(err, out)
	}
	confirmed, _ := s.count()
	s.result.Lacking = len(s.members) - confirmed
	switch {
	case s.withheld:
		return s.end(s.limits.explain(kadt.ErrLimited), out)
	case s.quorate():
		return s.end(nil, out)
	case s.task.Kind == kadt.TaskPutValue:
		return s.beginInquiry(now, out)
	default:
		return s.end(s.notStored(), out)
	}
}

// beginInquiry asks the closest refusers for their value. A server refuses by resetting the
// stream, which gives no reason, and the caller should learn if that is a newer version.
func (s *store) beginInquiry(now kadt.Time, out []kadt.Command) []kadt.Command {
	s.inquiring = true
	refusers := slices.DeleteFunc(slices.Clone(s.members), func(p *kadt.Peer) bool { return s.written(p) != replica.Refused })
	for _, p := range refusers[:min(len(refusers), maxInquiries)] {
		out = s.record.Ask(p, out)
	}
	return s.inquire(now, &kadt.Event{}, out)
}

func (s *store) inquire(now kadt.Time, ev *kadt.Event, out []kadt.Command) []kadt.Command {
	s.record.Take(now, ev)
	switch {
	case ev.Kind == kadt.Judged && s.record.Judged(ev.Verdict):
		s.result.Value, s.result.Written = s.record.Latest().Value, s.record.Written()
		s.result.Stamp, s.result.Extra = s.record.Stamp(), s.record.Extra()
		return s.end(fmt.Errorf("%w: %w", kadt.ErrStale, s.notStored()), out)
	case s.record.Busy():
		return s.record.Judge(out)
	default:
		return s.end(s.notStored(), out)
	}
}

func (s *store) notStored() error {
	confirmed, _ := s.count()
	if quorum := s.walk.setting.WriteQuorum; quorum > 0 {
		return s.refusals.explain(noQuorumError{fmt.Sprintf("%d of the %d closest peers took the write, and WriteQuorum is %d", confirmed, len(s.members), quorum)})
	}
	return s.refusals.explain(fmt.Errorf("%w (%d of %d did)", kadt.ErrNotStored, confirmed, len(s.members)))
}

// noQuorumError is [kadt.ErrNotStored] without its word of a majority.
type noQuorumError struct{ text string }

func (e noQuorumError) Error() string { return e.text }
func (noQuorumError) Unwrap() error   { return kadt.ErrNotStored }

// holders returns the peers that have confirmed, closest first. It reuses dst.
func (s *store) holders(dst []*kadt.Peer) []*kadt.Peer {
	dst = dst[:0]
	for _, c := range s.record.Copies() {
		if c.Written == replica.Replied {
			dst = append(dst, c.Server)
		}
	}
	sortByDistance(dst, s.task.Target.Key)
	return dst
}
