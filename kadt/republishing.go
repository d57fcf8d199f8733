package kadt

import "time"

// Republishing is how a node's work on its kept keys stands. It is zero until there are any.
type Republishing struct {
	// A cycle goes through the keyspace once in each Config.RepublishInterval, a region at a time.
	// Offset is the time since this one began.
	Offset time.Duration `json:"offset_ns"`
	// Depth is the length of the regions' prefixes. The next region begins at the head Next, and
	// is due after NextIn. All three are zero while the node has not joined.
	Depth  int           `json:"depth"`
	Next   uint64        `json:"next"`
	NextIn time.Duration `json:"next_in_ns"`
	// Announcing counts the pending keys that are being written now, and Renewing the others.
	Announcing int `json:"announcing"`
	Renewing   int `json:"renewing"`
	// Published and Failed count the writes of a key since the node started that have reached a
	// majority, and those that have not. Copies sums the holders of the first.
	Published uint64 `json:"published"`
	Failed    uint64 `json:"failed"`
	Copies    uint64 `json:"copies"`
}
