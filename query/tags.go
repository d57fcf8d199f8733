package query

import "github.com/kadenza-dht/kadenza/kadt"

// The purposes for which an operation sends requests. An outcome is matched to its
// request by the [kadt.Tag] and the peer.
const (
	forLookup     = "lookup"     // the question about the target
	forRegion     = "region"     // a question about another key nearby
	forBatch      = "batch"      // provider records that share a stream
	forWithdrawal = "withdrawal" // keys that are taken back
	forSpotCheck  = "spot check" // a question to a holder about a record that it was given
	forPage       = "sweep"      // not a request, but a task that publishes the keys of one region
)

// isAbout reports whether ev is the outcome, or the delay, of a request with that purpose.
func isAbout(ev *kadt.Event, purpose string) bool {
	return ev.Request != nil && ev.Request.Tag.Purpose == purpose
}
