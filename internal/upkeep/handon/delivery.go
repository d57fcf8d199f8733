package handon

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// A sample is one value in sampleShare, and minSample at least. Each value that proves to
	// be missing adds missBonus more, so the sample takes in all values if many are.
	sampleShare, minSample, missBonus = 32, 2, 8
	// minLookups is the least sample of the values that are looked up, since no other holder
	// may know of their closest servers.
	minLookups = 8
	// maxRefusals in a row end an attempt. The server is full, or takes no such values.
	maxRefusals = 8
	// A delivery that fails is tried again after firstRetry, doubling to lastRetry, for about two days.
	// A server that is gone leaves the table long before, but a full disk has to wait for an operator.
	// For that reason the first try after refusals is as late as retryRefusal.
	firstRetry, retryRefusal, lastRetry = 15 * time.Second, 10 * time.Minute, 20 * time.Minute
	maxAttempts                         = 150
)

// delivery carries out one duty.
type delivery struct {
	duty
	// job names its Fetch commands.
	job int
	// due is when it may begin, or go on after a failure.
	due kadt.Time
	// keys are the values that are still to be fetched, in random order, and items those
	// that have been. asked are those of a Fetch that is out.
	keys, asked []uint64
	items       []kadt.Item
	// refused are the values that wait for the next attempt.
	refused []uint64
	// sample is how many more values to check, unless the duty is thorough.
	sample int
	open   []*transfer
	// refusals and failures count those in a row.
	refusals, failures int
	abandoned          bool
	// keeps says that its server has shown a value that we wrote to it.
	keeps bool
	// misdirected says that its server has proved to be far from the keys.
	misdirected bool
}

// sampleOf returns how many of so many values a duty begins with, unless it is thorough.
func (d duty) sampleOf(values int) int {
	switch {
	case d.unlikely:
		return minSample
	case d.to == nil:
		return max(values/sampleShare, minLookups)
	default:
		return max(values/sampleShare, minSample)
	}
}

// wants returns how many more values the delivery would check now.
func (d *delivery) wants() int {
	left := len(d.keys) + len(d.asked) + len(d.items)
	switch {
	case d.abandoned:
		return 0
	case d.thorough:
		return left
	default:
		return min(left, d.sample)
	}
}

func (d *delivery) busy() bool { return len(d.open) > 0 || d.asked != nil }

func (d *delivery) over() bool { return !d.busy() && d.wants() == 0 }

// unfinished returns the keys that it is not through with.
func (d *delivery) unfinished() []uint64 {
	keys := slices.Concat(d.keys, d.asked, d.refused)
	for _, t := range d.open {
		keys = append(keys, t.key.Head())
	}
	for _, item := range d.items {
		keys = append(keys, item.Target.Key.Head())
	}
	return keys
}

// postpone rests the delivery after a failure. Transfers that fail together count once.
func (d *delivery) postpone(now kadt.Time, attempts int) {
	if d.due > now {
		return
	}
	d.due = now.Add(backoff.Policy{First: firstRetry, Most: lastRetry}.Gap(d.failures))
	d.failures++
	d.abandoned = d.abandoned || d.failures >= attempts
}

// retryRefused ends an attempt that has left some values refused, or has had nothing but refusals.
func (d *delivery) retryRefused(now kadt.Time, attempts int) {
	if len(d.refused) == 0 || d.busy() || (d.wants() > 0 && d.refusals < maxRefusals) {
		return
	}
	d.keys, d.sample = append(d.keys, d.refused...), d.sample+len(d.refused)
	d.refused, d.refusals = nil, maxRefusals-1 // one value shows whether it still refuses
	d.postpone(now, attempts)
	d.due = max(d.due, now.Add(min(retryRefusal*time.Duration(d.failures), lastRetry)))
}
