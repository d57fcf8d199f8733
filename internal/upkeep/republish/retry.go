package republish

import (
	"cmp"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/backoff"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Keys that fell short of a majority are retried after minRetry, doubling to maxRetry.
const (
	minRetry = 10 * time.Second
	maxRetry = 15 * time.Minute
)

// retry says when to start a pass for the keys that have failed. It need not list
// them, because they are pending in the store.
type retry struct {
	// failingSince is when some keys first fell short, or zero.
	failingSince kadt.Time
	// due is kadt.Never unless a key has failed since the last retry began.
	due kadt.Time
	// tries counts the retries since all keys were last published.
	tries int
	// cause is that of the last failure, if it is known.
	cause error
}

func noRetry() retry { return retry{due: kadt.Never} }

// failed schedules a retry, unless one is due already.
func (r *retry) failed(now kadt.Time, cfg *kadt.Config) {
	r.failingSince = cmp.Or(r.failingSince, now)
	if r.due == kadt.Never {
		longest := min(maxRetry, cfg.RepublishInterval/4)
		r.due = now.Add(backoff.Policy{First: minRetry, Most: longest}.Gap(r.tries))
		r.tries++
	}
}

func (r *retry) begun() { r.due = kadt.Never }

func (r *retry) failingFor(now kadt.Time) time.Duration { return now.Sub(cmp.Or(r.failingSince, now)) }
