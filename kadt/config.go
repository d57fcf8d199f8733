package kadt

import (
	"cmp"
	"errors"
	"fmt"
	"time"
)

const maxBucketSize = 100

// Config holds every number of the protocol. Start from [DefaultConfig].
type Config struct {
	// BucketSize is Kademlia's k: the peers in a bucket, in a reply and in a
	// lookup's result, and the copies of a record.
	BucketSize int
	// BucketSpares is how many replacements a full bucket remembers.
	BucketSpares int
	// Alpha is how many timely requests a lookup has out while it closes in.
	Alpha int
	// Beta is how many of the closest peers must answer before a lookup may
	// end without its overdue peers.
	Beta int
	// LookupInFlight caps all of a lookup's requests, overdue or not.
	LookupInFlight int
	// Paths is the number of disjoint lookups that an operation runs.
	Paths int
	// Quorum is how many valid copies a read waits for. Zero is all.
	Quorum int
	// WriteQuorum is how many servers must confirm a write before its caller returns, or
	// all of its closest if those are fewer. Zero is a majority of them.
	WriteQuorum int
	// RegionDefence widens reads and writes to the region around a key that
	// looks surrounded, and keeps early replies from filling a reader's count.
	RegionDefence bool

	// MinPatience is the floor of the slow threshold: the least time after which a
	// request counts as overdue.
	MinPatience time.Duration
	// RequestTimeout bounds one request, its dial included.
	RequestTimeout time.Duration
	// OperationTimeout bounds an operation, and separately its wait to join.
	OperationTimeout time.Duration
	// JoinGrace is how long after the node's start a call waits for a first server,
	// although there is nothing left to try.
	JoinGrace time.Duration

	// RefreshInterval is the longest time between two rounds of upkeep, while the node is in use.
	RefreshInterval time.Duration
	// AlwaysRefresh has a round in each interval. Without it a client rests when it has made no call for half an
	// interval, and a server in a stable swarm has about one round in two.
	AlwaysRefresh bool
	// RefreshTimeout bounds each lookup of a round.
	RefreshTimeout time.Duration
	// RandomLookups is how many random keys a round looks up to measure the
	// swarm. Unless it is zero, the first round does at least ten.
	RandomLookups int
	// ProbeAfter is how long a peer may go unheard before it is probed.
	ProbeAfter time.Duration
	// OnlyProbesEvict keeps a peer in the table, and in replies, whatever else fails, as
	// go-libp2p-kad-dht all but does. It is for simulating such servers.
	OnlyProbesEvict bool
	// ModeHold is how long reachability must hold before the mode follows it
	// a second time.
	ModeHold time.Duration

	// CacheEntries and CacheBytes bound the cache of the swarm's servers, from which
	// operations start. If either is zero there is no cache.
	CacheEntries, CacheBytes int
	// OneHop keeps the cache complete, by surveying the whole swarm once in each
	// SurveyInterval. With or without it, the cache forgets what is three intervals old.
	// An interval of zero is the default.
	OneHop         bool
	SurveyInterval time.Duration

	// ValueLifetime is how long a server keeps a value.
	ValueLifetime time.Duration
	// ProviderLifetime is how long a server keeps a provider record.
	ProviderLifetime time.Duration
	// AddressLifetime is how long a server keeps a provider's addresses.
	AddressLifetime time.Duration
	// RepublishInterval is how often kept keys are published again. It must be
	// below the lifetimes of values and provider records.
	RepublishInterval time.Duration
	// AnnouncementLifetime, if set, is how long this node asks servers to keep its own provider records. Kept
	// keys are then republished three times in it, if that is more often than RepublishInterval.
	AnnouncementLifetime time.Duration
	// WatchInterval is how long a watch asks a server to hold a read, and how often it polls those that will
	// not. Zero is the default.
	WatchInterval time.Duration

	// MaxOperations caps the caller's operations, those that finish in the
	// background included.
	MaxOperations int
	// MaxInFlight caps the requests of the whole node. Upkeep gets half at most.
	MaxInFlight int
	// MaxInFlightPerPeer caps the requests to one peer.
	MaxInFlightPerPeer int
	// DialsPerSecond caps the new connections begun in any one second.
	DialsPerSecond int
	// MaxConnections caps the connections that the node has opened and the dials
	// that it has under way. Zero leaves that to the host's limit, of which the
	// node takes two thirds of what others leave free.
	MaxConnections int

	// MaxStreams and MaxStreamsPerPeer cap the inbound streams.
	MaxStreams, MaxStreamsPerPeer int
	// MaxRequests and MaxRequestsPerPeer cap the inbound requests that are
	// reading the datastore, and separately those that are writing to it.
	MaxRequests, MaxRequestsPerPeer int
	// MaxProviderRecords and MaxProviderRecordsPerPeer cap the provider records
	// that are held for others.
	MaxProviderRecords, MaxProviderRecordsPerPeer int
	// MaxProvidersPerKey is how many providers a key keeps, the freshest. Zero is the default.
	MaxProvidersPerKey int
	// MaxValues and MaxValuesPerPeer cap the values that are held for others.
	// A value counts once for each KiB or part of one.
	MaxValues, MaxValuesPerPeer int
	// MaxWatches and MaxWatchesPerPeer cap the reads that are held for others' watches. Those also take no more
	// than half of the inbound streams, and of the host's connections. Zero is the default.
	MaxWatches, MaxWatchesPerPeer int

	// MaxFrameSize is the largest message that is read, in bytes.
	MaxFrameSize int
	// MaxProviderReply is the size in bytes within which a reply with
	// providers is kept.
	MaxProviderReply int
	// StreamIdleTimeout is how long an inbound stream may stay silent.
	StreamIdleTimeout time.Duration
}

// DefaultConfig returns the defaults. The IPFS specification gives BucketSize, Alpha,
// Beta, RefreshInterval, ProviderLifetime, AddressLifetime and RepublishInterval, and
// ValueLifetime is go-libp2p-kad-dht's. The others are Kadenza's own choices.
func DefaultConfig() Config {
	return Config{
		BucketSize: 20, BucketSpares: 4, Alpha: 10, Beta: 3, LookupInFlight: 64, Paths: 1, Quorum: 16,
		RegionDefence: true,

		MinPatience: 250 * time.Millisecond, RequestTimeout: 10 * time.Second,
		OperationTimeout: time.Minute, JoinGrace: 2 * time.Second,

		RefreshInterval: 10 * time.Minute, RefreshTimeout: 30 * time.Second, RandomLookups: 1,
		ProbeAfter: 5 * time.Minute, ModeHold: 2 * time.Minute,

		CacheEntries: 1 << 16, CacheBytes: 16 << 20, SurveyInterval: 50 * time.Minute,

		ValueLifetime: 48 * time.Hour, ProviderLifetime: 48 * time.Hour, AddressLifetime: 24 * time.Hour,
		RepublishInterval: 22 * time.Hour, WatchInterval: 30 * time.Second,

		MaxOperations: 4096, MaxInFlight: 512, MaxInFlightPerPeer: 8, DialsPerSecond: 256,

		MaxStreams: 4096, MaxStreamsPerPeer: 64, MaxRequests: 128, MaxRequestsPerPeer: 32,
		MaxProviderRecords: 4_000_000, MaxProviderRecordsPerPeer: 500_000, MaxProvidersPerKey: 1024,
		MaxValues: 1 << 18, MaxValuesPerPeer: 1 << 14, MaxWatches: 2048, MaxWatchesPerPeer: 32,

		MaxFrameSize: 4 << 20, MaxProviderReply: 16 << 10, StreamIdleTimeout: time.Minute,
	}
}

// Validate names every field that is out of range, and what is allowed.
func (c Config) Validate() error {
	const (
		many = 1 << 30
		year = 365 * 24 * time.Hour
	)
	var republish error
	if lifetime := min(c.ValueLifetime, c.ProviderLifetime); c.RepublishInterval >= lifetime {
		republish = fmt.Errorf("RepublishInterval is %v: want less than ValueLifetime (%v) and ProviderLifetime (%v), or records expire before they are renewed",
			c.RepublishInterval, c.ValueLifetime, c.ProviderLifetime)
	}
	var oneHop error
	if c.OneHop && min(c.CacheEntries, c.CacheBytes) == 0 {
		oneHop = fmt.Errorf("OneHop needs a cache, and CacheEntries and CacheBytes are %d and %d", c.CacheEntries, c.CacheBytes)
	}
	return errors.Join(
		republish, oneHop,
		zeroOrWithin("SurveyInterval", c.SurveyInterval, 10*time.Second, year),
		zeroOrWithin("AnnouncementLifetime", c.AnnouncementLifetime, time.Second, year),
		zeroOrWithin("WatchInterval", c.WatchInterval, time.Second, 5*time.Minute),
		within("MaxWatches", c.MaxWatches, 0, many),
		within("MaxWatchesPerPeer", c.MaxWatchesPerPeer, 0, many),
		within("WriteQuorum", c.WriteQuorum, 0, max(c.BucketSize, 1)),
		within("CacheEntries", c.CacheEntries, 0, many),
		within("CacheBytes", c.CacheBytes, 0, many),
		within("RepublishInterval", c.RepublishInterval, 100*time.Millisecond, year),
		within("BucketSize", c.BucketSize, 1, maxBucketSize),
		within("BucketSpares", c.BucketSpares, 0, maxBucketSize),
		within("Alpha", c.Alpha, 1, maxBucketSize),
		within("Beta", c.Beta, 1, maxBucketSize),
		within("LookupInFlight", c.LookupInFlight, 1, 1024),
		within("Paths", c.Paths, 1, 16),
		within("Quorum", c.Quorum, 0, maxBucketSize),
		within("MinPatience", c.MinPatience, time.Millisecond, time.Hour),
		within("RequestTimeout", c.RequestTimeout, time.Millisecond, time.Hour),
		within("OperationTimeout", c.OperationTimeout, time.Millisecond, year),
		within("JoinGrace", c.JoinGrace, 0, year),
		within("RefreshInterval", c.RefreshInterval, 100*time.Millisecond, 100*year),
		within("RefreshTimeout", c.RefreshTimeout, time.Millisecond, year),
		within("RandomLookups", c.RandomLookups, 0, 64),
		within("ProbeAfter", c.ProbeAfter, time.Millisecond, year),
		within("ModeHold", c.ModeHold, 0, year),
		within("ValueLifetime", c.ValueLifetime, time.Second, year),
		within("ProviderLifetime", c.ProviderLifetime, time.Second, year),
		within("AddressLifetime", c.AddressLifetime, time.Second, year),
		within("MaxOperations", c.MaxOperations, 1, many),
		within("MaxInFlight", c.MaxInFlight, 1, many),
		within("MaxInFlightPerPeer", c.MaxInFlightPerPeer, 1, many),
		within("DialsPerSecond", c.DialsPerSecond, 1, many),
		within("MaxConnections", c.MaxConnections, 0, many),
		within("MaxStreams", c.MaxStreams, 1, many),
		within("MaxStreamsPerPeer", c.MaxStreamsPerPeer, 1, many),
		within("MaxRequests", c.MaxRequests, 1, many),
		within("MaxRequestsPerPeer", c.MaxRequestsPerPeer, 1, many),
		within("MaxProviderRecords", c.MaxProviderRecords, 1, many),
		within("MaxProviderRecordsPerPeer", c.MaxProviderRecordsPerPeer, 1, many),
		within("MaxProvidersPerKey", c.MaxProvidersPerKey, 0, 1<<16),
		within("MaxValues", c.MaxValues, 1, many),
		within("MaxValuesPerPeer", c.MaxValuesPerPeer, 1, many),
		within("MaxFrameSize", c.MaxFrameSize, 1<<10, 64<<20),
		within("MaxProviderReply", c.MaxProviderReply, 1<<10, 64<<20),
		within("StreamIdleTimeout", c.StreamIdleTimeout, time.Millisecond, year),
	)
}

func within[T cmp.Ordered](field string, value, least, most T) error {
	if value < least || value > most {
		return fmt.Errorf("%s is %v: want %v to %v", field, value, least, most)
	}
	return nil
}

func zeroOrWithin(field string, value, least, most time.Duration) error {
	if value == 0 {
		return nil
	}
	return within(field, value, least, most)
}

// CollectInterval is how often a server deletes the records that have expired.
func (c *Config) CollectInterval() time.Duration {
	return min(time.Hour, c.ValueLifetime/2, c.ProviderLifetime/2)
}
