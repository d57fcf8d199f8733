package peers

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// enoughReports is how many servers must agree that we cannot be dialled, if we know that many.
const enoughReports = 2

// Reach is what servers say of our own addresses. It only serves to warn the operator.
type Reach struct {
	// reports has the last servers that could not dial us, and have not said otherwise since.
	reports []report
}

type report struct {
	server kadt.Key
	at     kadt.Time
}

// note takes a server's reply to a FIND_NODE for our own ID.
func (r *Reach) note(now kadt.Time, server kadt.Key, undialable bool) {
	r.reports = slices.DeleteFunc(r.reports, func(old report) bool { return old.server == server })
	if undialable {
		r.reports = append(r.reports[max(len(r.reports)-2*enoughReports+1, 0):], report{server, now})
	}
}

// Reset forgets all reports, because somebody has dialled us or our addresses have changed.
func (r *Reach) Reset() { r.reports = nil }

// Undialable reports whether enough of so many servers have failed to dial us since some time.
func (r *Reach) Undialable(since kadt.Time, servers int) bool {
	n := 0
	for _, report := range r.reports {
		if report.at >= since {
			n++
		}
	}
	return n > 0 && n >= min(servers, enoughReports)
}
