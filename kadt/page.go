package kadt

import "time"

// Item is a key that the node keeps publishing.
type Item struct {
	Target Target
	// Value is what to store, or nil to announce ourselves as a provider.
	Value []byte
	// Published is when a majority of its closest peers last took it, and Holders
	// how many did. For a value without holders it is when the value was written.
	Published Time
	Holders   int
	// Pending says that it is new, or that the last attempt fell short.
	Pending bool
	// Lacking counts those of its closest servers that did not have it when they were last
	// listed, and Marks has two bytes for each that did. Both are kept only where
	// Swarm.RecordsFollow. The driver stores them as they are.
	Lacking int
	Marks   []byte
	// Successor, in a [Save], is a later value that servers hold. It takes the
	// place of Value.
	Successor []byte
	// Stamp and Extra are those of Successor if there is one, and otherwise those of Value. See [Record].
	Stamp uint64
	Extra string
}

// Cursor is how far the republishing cycle has come.
type Cursor struct {
	// Position is the head of the next key to publish, and Due is when.
	Position uint64
	Due      Time
	// Announced is ourselves, at the addresses that servers have been given.
	Announced *Peer
	// SwarmSize is the least that the swarm has had at a write of the keys, or zero.
	SwarmSize int
}

// Page is a run of items in the order of their keys. The items live in the
// driver's store, and the core sees a page at a time.
type Page struct {
	// Job tells the pages that are out at one time apart.
	Job int
	// From and To are the first and the last head to load.
	From, To uint64
	// Before selects the items that were published before it, besides the pending
	// ones. Zero selects those alone.
	Before Time
	// Holders also selects the items that have so many holders or fewer. In a [Kept] after a restart
	// it is the fewest that any published item has.
	Holders int
	// Limit bounds the items. A value counts as [ValueWeight] and once for each KiB. For a
	// [Fetch] it is in bytes.
	Limit int

	Items []Item
	// More says that the limit cut the page short.
	More   bool
	Cursor *Cursor
	// Heads names values that the node holds, for [List] and [Fetch].
	Heads []uint64
	// Servers are those from From to To, as a survey listed them at the time Before. See
	// [SaveServers].
	Servers []Server
	// Ledger has the holders whose heads begin with the same byte as From. See [SaveLedger].
	Ledger []Holder
}

// Server is what a node's cache says of one server. Any of its times may be zero.
type Server struct {
	Peer *Peer
	// Named is when a reply last named it. Answered or Failed is when our last request to it did.
	Named, Answered, Failed Time
	// RoundTrip is about how long its last reply took, less its dial.
	RoundTrip time.Duration
	// Listed says that the last survey of its region has found it.
	Listed bool
}

// Holder is a server that has been sent provider records of ours.
type Holder struct {
	Peer *Peer
	// Radius is at least the distance to each of their keys, between heads. By Until they have all expired.
	Radius uint64
	Until  Time
}

// ValueWeight is how much more a value costs to publish than a provider record.
const ValueWeight = 16
