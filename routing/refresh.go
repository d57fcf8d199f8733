package routing

import (
	"cmp"
	"math/bits"
	"math/rand/v2"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/internal/peers"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// cheapBits is the longest prefix for which finding a random key is cheap.
	cheapBits = 8
	// maxRefreshDepth is the deepest bucket that gets a lookup of its own.
	maxRefreshDepth = 32
	// minSettle is the first delay before our own ID is looked up again.
	minSettle = time.Second
	// minRoundGap is the least time between two rounds that are not asked for.
	minRoundGap = 10 * time.Second
)

// Refresh keeps the table full (the specification's "Routing Table Refresh").
// Each round looks up, one after another, a few
// random keys to measure the swarm, a key in each bucket that has room, and
// our own ID, which also keeps us findable.
//
// A young or changing swarm does not wait for the next round: our own ID is
// looked up again, at growing intervals, until our neighbours stay the same,
// and a round starts early if the neighbourhood has doubled. Our own ID is also looked
// up when the host has moved, so that those whom others ask for us know where we are.
type Refresh struct {
	table *Table
	rng   *rand.Rand
	size  sizeEstimate

	// What is left of the round: random keys, buckets from nextBucket, ourselves from afar, ourselves.
	random, nextBucket int
	afar, self         bool
	// running is the lookup that is out, and sampling marks a random key.
	running  *kadt.Task
	sampling bool
	// lookups counts those that have been run, and is the tag index of the last.
	lookups int

	// begun counts the rounds that have begun, and rounds those that have been completed.
	begun, rounds                   int
	lastRound, nextRound, refreshed kadt.Time
	// scale is the table's when the last round began.
	scale float64
	// resting says that the node is a client at rest, whose table may grow without a round.
	resting bool
	// stratum spreads successive random keys over the keyspace.
	stratum uint64

	// known is how many peers the table had when our own ID was last looked up.
	known int
	// settling says that it is looked up again until the neighbours stay the same, and repeats
	// counts those lookups.
	settling   bool
	repeats    int
	nextSettle kadt.Time

	// present is ourselves at the host's addresses, and introduced at those that we had when
	// our own ID was last looked up. moved says that the difference matters.
	present, introduced *kadt.Peer
	moved               bool
	moves               backoff.Gate
}

// NewRefresh returns the machine that fills table. It rests until the first
// [kadt.Rejoin].
func NewRefresh(table *Table, rng *rand.Rand) *Refresh {
	return &Refresh{
		table: table, rng: rng, stratum: rng.Uint64(),
		nextBucket: maxRefreshDepth, nextRound: kadt.Never, nextSettle: kadt.Never,
	}
}

// Rounds counts the rounds that have been completed.
func (r *Refresh) Rounds() int { return r.rounds }

// Refreshed returns when the last round began that had somebody to ask, or zero.
func (r *Refresh) Refreshed() kadt.Time { return r.refreshed }

// Busy reports whether a lookup is under way.
func (r *Refresh) Busy() bool { return r.running != nil }

// Size estimates the number of servers in the swarm.
func (r *Refresh) Size() float64 {
	if len(r.size.gaps) >= minSamples {
		return r.size.value
	}
	return r.table.scale()
}

// Step implements [kadt.Machine].
func (r *Refresh) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch ev.Kind {
	case kadt.Rejoin:
		r.settling, r.repeats, r.resting = true, 0, false
		if r.self {
			r.nextBucket = 0 // the round under way will do
		} else {
			r.nextRound = now
		}
	case kadt.Restored:
		if ev.KnownAlive() { // a table that has been running is anywhere in its period
			r.nextRound = now.Add(time.Duration(r.rng.Int64N(int64(r.table.cfg.RefreshInterval))))
			r.scale, r.rounds = r.table.scale(), 1
		}
	case kadt.Skipped:
		r.resting = ev.AtRest()
		if r.nextRound != kadt.Never {
			r.nextRound, r.begun = now.Add(jitter(r.rng, r.table.cfg.RefreshInterval)), r.begun|1 // the next looks from afar
		}
	case kadt.Moved:
		r.present = cmp.Or(ev.Peer, r.present)
		r.introduced = cmp.Or(r.introduced, r.present)
		r.moved = peers.MoveMatters(r.introduced, r.present)
	case kadt.Finished:
		if r.running != nil && ev.Tag() == r.running.Tag {
			r.finished(now, ev.Result)
		}
	default:
	}
	if r.running != nil {
		return out
	}
	switch {
	case !r.self && now >= r.roundTime():
		r.startRound(now)
	case !r.self && now >= r.nextSettle:
		r.self = true
	case now >= r.moveTime():
		// The first lookup may fail while the new link comes up, so it is repeated as at the start.
		r.self, r.settling, r.repeats = true, true, 0
		r.moves.Pass(now, backoff.Policy{First: minRoundGap, Most: r.table.cfg.RefreshInterval, Factor: 4})
	}
	r.running = r.next()
	if r.running != nil {
		r.lookups++
		r.running.Tag = kadt.Tag{Purpose: forRefresh, Index: r.lookups}
		r.running.Timeout = r.table.cfg.RefreshTimeout
		out = append(out, kadt.Command{Kind: kadt.Run, Task: r.running})
	}
	return out
}

// Deadline implements [kadt.Machine].
func (r *Refresh) Deadline() (kadt.Time, bool) {
	if r.running != nil {
		return kadt.Never.Due()
	}
	return min(r.roundTime(), r.nextSettle, r.moveTime()).Due()
}

func (r *Refresh) moveTime() kadt.Time {
	if !r.moved || r.rounds == 0 {
		return kadt.Never
	}
	return r.moves.Opens()
}

func (r *Refresh) roundTime() kadt.Time {
	if r.rounds > 0 && !r.resting && r.table.Len() > r.table.cfg.BucketSize && r.table.scale() > 2*r.scale {
		return min(r.nextRound, r.lastRound.Add(minRoundGap))
	}
	return r.nextRound
}

func (r *Refresh) startRound(now kadt.Time) {
	r.lastRound, r.nextRound = now, now.Add(jitter(r.rng, r.table.cfg.RefreshInterval))
	r.scale, r.nextSettle = r.table.scale(), kadt.Never
	if r.table.Live() == 0 {
		return // there is nobody to ask; Probe and Bootstrap are looking
	}
	r.random, r.nextBucket, r.self = r.table.cfg.RandomLookups, 0, true
	r.begun, r.refreshed = r.begun+1, now
	r.afar = r.begun%2 == 0
	switch {
	case r.table.Live() < r.table.cfg.BucketSize:
		r.random, r.size = 0, sizeEstimate{} // the table is the whole swarm
	case r.random > 0 && (r.rounds == 0 || r.size.outdated(r.scale)):
		r.random = max(r.random, firstSamples)
	}
}

// next returns the next lookup of the round, or nil.
func (r *Refresh) next() *kadt.Task {
	r.sampling = r.random > 0
	if r.sampling {
		r.random--
		r.stratum++
		target, _ := kadt.TargetUnder(bits.Reverse64(r.stratum), 4, r.rng.Uint64())
		return &kadt.Task{Target: target}
	}
	for r.nextBucket < maxRefreshDepth {
		r.nextBucket++
		if task := r.bucketTask(r.nextBucket - 1); task != nil {
			return task
		}
	}
	if task := r.afarTask(); task != nil {
		return task
	}
	if r.self {
		r.known, r.introduced, r.moved = r.table.Len(), r.present, false
		return &kadt.Task{Target: r.table.self}
	}
	return nil
}

// afarTask returns the lookup of our own ID that begins in the other half of the keyspace, if that is due.
//
// Servers that have joined on the two sides of a split can form twin neighbourhoods, which know nothing of each
// other. A lookup from our own neighbours never leaves ours, but far peers know both.
func (r *Refresh) afarTask() *kadt.Task {
	due := r.afar && r.table.Depth() > 0
	r.afar = false
	if !due {
		return nil
	}
	far := r.table.Snapshot().Buckets()[0]
	if len(far) == 0 {
		return nil
	}
	via := []*kadt.Peer{far[r.rng.IntN(len(far))]}
	return &kadt.Task{Target: r.table.self, Via: via, Count: min(r.table.cfg.Beta, r.table.cfg.BucketSize)}
}

// bucketTask returns the lookup that fills bucket i, or nil if it needs none.
func (r *Refresh) bucketTask(i int) *kadt.Task {
	cfg := r.table.cfg
	if i >= len(r.table.buckets) || len(r.table.buckets[i].peers) >= cfg.BucketSize {
		return nil
	}
	peers, task := r.table.buckets[i].peers, &kadt.Task{}
	if i > r.table.Depth() || r.table.Len() < cfg.BucketSize {
		// Our own ID finds these peers too, so a narrow lookup is enough.
		if len(peers) == 0 {
			return nil
		}
		task.Count = min(cfg.Beta, cfg.BucketSize)
	}
	if i >= cheapBits && len(peers) > 0 {
		// The bucket has room for all that there is, so any key in it will do.
		task.Target = peers[r.rng.IntN(len(peers))].Target()
		return task
	}
	var ok bool
	// The keys of bucket i share our first i bits, and differ in the next.
	prefix := r.table.self.Key.Head() ^ 1<<(63-i)
	task.Target, ok = kadt.TargetUnder(prefix, i+1, r.rng.Uint64())
	if !ok {
		return nil
	}
	return task
}

func (r *Refresh) finished(now kadt.Time, result *kadt.Result) {
	task, k := r.running, r.table.cfg.BucketSize
	r.running = nil
	if r.sampling && result.Err == nil && len(result.Peers) >= k {
		r.size.add(task.Target.Key, result.Peers[:k], r.table.scale())
	}
	if task.Target != r.table.self || task.Via != nil {
		return
	}
	r.self, r.nextSettle = false, kadt.Never
	if result.Err == nil {
		r.rounds++
	}
	interval := r.table.cfg.RefreshInterval
	gap := backoff.Policy{First: minSettle, Most: interval, Factor: 3}.Gap(r.repeats)
	unsettled := r.repeats == 0 || len(result.Peers) < k || r.table.Len() > r.known
	r.settling = r.settling && unsettled && gap < interval // or else the next round is as soon
	if r.settling {
		r.nextSettle = now.Add(jitter(r.rng, gap))
		r.repeats++
	}
}

// jitter shortens d by up to a fifth, so that nodes started together drift apart.
func jitter(rng *rand.Rand, d time.Duration) time.Duration {
	return d - time.Duration(rng.Int64N(int64(d/5)+1))
}
