package coord

import (
	"context"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Status is a node's view of itself at one moment.
type Status struct {
	Swarm string  `json:"swarm"`
	Self  peer.ID `json:"self"`
	// Joined says that the node has found its neighbours, and that some answer.
	// If not, Reason says why.
	Joined bool   `json:"joined"`
	Reason string `json:"reason,omitempty"`
	// Mode is "server", "client" or "auto", and Serving what it comes to now.
	Mode    string `json:"mode"`
	Serving bool   `json:"serving"`

	// Resting says that the node is a client that has had no call for a while, and Paused that it has been paused.
	Resting bool `json:"resting"`
	Paused  bool `json:"paused"`
	// Undialable says that the node is a server, and that others have failed to dial it.
	Undialable bool `json:"undialable"`
	// Buckets counts the table's peers by the length of the prefix that they
	// share with us. Suspects are those among them whose last request failed.
	Buckets  []int `json:"buckets"`
	Peers    int   `json:"peers"`
	Suspects int   `json:"suspects"`
	// TurnedAway counts the times that a peer was refused a seat, by reason.
	TurnedAway map[string]uint64 `json:"turned_away"`
	// SwarmSize estimates the number of servers.
	SwarmSize int `json:"swarm_size"`
	// KnownServers counts those in the cache that are not known to be dead. Coverage is the share
	// of the keyspace, from 0 to 1, whose servers a recent survey has listed, if OneHop is on.
	KnownServers int     `json:"known_servers"`
	OneHop       bool    `json:"one_hop"`
	Coverage     float64 `json:"coverage"`
	// Depth is the length of the prefix that our k nearest peers share with us.
	Depth int `json:"depth"`
	// Refreshed is when the last refresh of the table began, or zero.
	Refreshed time.Time `json:"refreshed,omitzero"`

	// Values and ProviderRecords count what the node holds, and Damaged the
	// entries that it has skipped as corrupt.
	Values          int `json:"values"`
	ProviderRecords int `json:"provider_records"`
	Damaged         int `json:"damaged"`
	// Kept counts the keys that are being republished. Of those, Pending counts the ones
	// that are new or that no majority has, and Incomplete the ones that any of their
	// closest servers is known to lack.
	Kept       int `json:"kept"`
	Pending    int `json:"pending"`
	Incomplete int `json:"incomplete"`
	// Withdrawals counts the batches of keys that have yet to be taken off some of their holders.
	Withdrawals int `json:"withdrawals"`
	// PendingReason says why keys stay pending. It is empty while they only wait for their turn.
	PendingReason string `json:"pending_reason,omitempty"`
	// Behind is how far republishing lags behind its schedule, once that is enough
	// to worry about.
	Behind       time.Duration     `json:"behind_ns"`
	Republishing kadt.Republishing `json:"republishing,omitzero"`
	// Warning says in words what is wrong although the node runs: republishing is
	// behind, the datastore or most dials fail, there is no address to announce, others cannot
	// dial it, the host is at a limit, or the swarm may be split.
	Warning string `json:"warning,omitempty"`
	// Refused counts the inbound streams that were reset, by reason, and under
	// "operations" the calls that met Config.MaxOperations. "watches" counts the reads that there was no room to hold.
	// Reasons that begin with "host " are the limits of the host, as far as [netadapter.NewResourceManager] says.
	Refused map[string]uint64 `json:"refused"`

	// Operations counts the calls under way. InFlight and Queued count the
	// requests that are out, and those that wait for a limit.
	Operations int `json:"operations"`
	InFlight   int `json:"in_flight"`
	Queued     int `json:"queued"`
	// Watches counts those among the calls that are watches, and HeldReads the reads that the node holds for others' watches.
	Watches   int `json:"watches"`
	HeldReads int `json:"held_reads"`
	// Connections counts the connections that the node has opened and its dials under
	// way, and ConnectionBudget is how many it allows itself now. Both are zero on a
	// host without a limit.
	Connections      int `json:"connections"`
	ConnectionBudget int `json:"connection_budget"`
}

const undialableWarning = "other servers cannot dial this one at its addresses, as behind NAT or a firewall, so they do not use it: " +
	"open its port and announce the address, or make it a client"

const crowdedWarning = "the host has all the connections that its resource manager allows, so it refuses newcomers"

// Status describes the node. After Close, Reason says so.
func (c *Coordinator) Status() Status {
	s := Status{
		Swarm: c.swarm.Protocol, Self: c.host.ID(), Mode: c.swarm.Mode.String(), Buckets: []int{},
		Damaged: int(c.damagedCount.Load()), Refused: c.metrics.refusals(),
	}
	s.Values, s.ProviderRecords = c.raw.Store.Counts()
	s.Kept, s.Pending = c.raw.Store.KeptCounts()
	s.Incomplete = c.raw.Store.Incomplete()
	inner, ok := c.coreStatus()
	if !ok {
		s.Reason = ErrClosed.Error()
		return s
	}
	s.Joined, s.Reason, s.Serving = inner.Joined, inner.Reason, inner.Serving
	s.Mode, s.Resting, s.Paused = inner.Mode.String(), inner.Resting, inner.Paused
	s.Peers, s.Suspects, s.TurnedAway = len(inner.Table), inner.Suspects, inner.TurnedAway
	s.SwarmSize, s.Depth = int(math.Round(min(inner.Size, math.MaxInt32))), inner.Depth
	s.KnownServers, s.OneHop, s.Coverage = inner.Known, c.config.OneHop, inner.Coverage
	s.Operations, s.InFlight, s.Queued = inner.Operations, inner.InFlight, inner.Queued
	s.Connections, s.ConnectionBudget = inner.Connections, inner.ConnectionBudget
	s.Republishing, s.Withdrawals = inner.Republishing, inner.Withdrawals
	s.Watches, s.HeldReads = inner.Watches, c.raw.Held()
	if inner.Refreshed != 0 {
		s.Refreshed = time.Unix(0, int64(inner.Refreshed))
	}
	var warnings []string
	if inner.Deserted && s.Kept > 0 {
		s.Pending = s.Kept
		warnings = append(warnings, "no server answers, so no kept key has a holder that can be reached")
	}
	if inner.Behind > 0 && s.Kept > 0 {
		s.Behind = inner.Behind
		warnings = append(warnings, fmt.Sprintf("republishing is %v behind its schedule, with %s pending", s.Behind.Round(time.Second), words.Count(s.Pending, "key")))
	}
	if s.Pending > 0 {
		s.PendingReason = inner.PendingReason
	}
	if inner.Unaddressed && s.Pending > 0 {
		warnings = append(warnings, "the host has no address within the swarm's scope to announce")
	}
	if failure := c.storeFailure.Load(); failure != nil && c.wallTime().Sub(failure.at) < time.Minute {
		warnings = append(warnings, "the datastore is failing: "+failure.err.Error())
	}
	if inner.DialTrouble != "" {
		warnings = append(warnings, inner.DialTrouble)
	}
	s.Undialable = inner.Undialable
	if s.Undialable {
		warnings = append(warnings, undialableWarning)
	}
	if refused := c.refusals.warning(c.wallTime()); refused != "" {
		warnings = append(warnings, refused)
	}
	if s.Serving && c.adapter.HostCrowded() {
		warnings = append(warnings, crowdedWarning)
	}
	if inner.Lost > 0 {
		warnings = append(warnings, fmt.Sprintf("the swarm may be split: no bootstrap peer answers, and %s fallen silent",
			words.Pick(inner.Lost, "a server has", fmt.Sprint(inner.Lost, " servers have"))))
	}
	s.Warning = strings.Join(warnings, "; ")
	for _, p := range inner.Table {
		i := c.actor.self.CommonPrefixLength(p.Key())
		s.Buckets = append(s.Buckets, make([]int, max(i+1-len(s.Buckets), 0))...)
		s.Buckets[i]++
	}
	return s
}

// Peers returns the servers of the table that are thought to be alive.
func (c *Coordinator) Peers() []peer.AddrInfo {
	var peers []peer.AddrInfo
	for _, bucket := range c.table.Load().Buckets() {
		for _, p := range bucket {
			peers = append(peers, p.Info())
		}
	}
	return peers
}

func (c *Coordinator) coreStatus() (core.Status, bool) {
	return inspect(c, func(now kadt.Time, inner *core.Core) core.Status { return inner.Status(now) })
}

// inspect has the actor put a question to the core, and fails only if the node is closed.
func inspect[T any](c *Coordinator, ask func(kadt.Time, *core.Core) T) (answer T, ok bool) {
	answers := make(chan T, 1)
	c.post(input{inspect: func(now kadt.Time, inner *core.Core) { answers <- ask(now, inner) }})
	select {
	case answer = <-answers:
	case <-c.life.Done():
	}
	return answer, c.life.Err() == nil
}

// WaitJoined waits until the node has joined. Unlike other calls it outlasts
// failed attempts: if ctx ends first, the error says what stood in the way.
func (c *Coordinator) WaitJoined(ctx context.Context) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	_, err := c.run(ctx, &call{task: kadt.Task{Kind: kadt.TaskJoin}})
	return err
}
