package report

import (
	"cmp"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"fmt"
	"html/template"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

const (
	// shownCalls is how many of a node's calls get a waterfall.
	shownCalls = 3
	// shownPeers is how many of its peers are listed before the fold.
	shownPeers = 8
	// keyspaceBits says into how many parts the keyspace is cut.
	keyspaceBits = 6
)

// liveScript keeps the page of a node up to date.
//
//go:embed live.js
var liveScript string

// LivePolicy is the Content-Security-Policy of a node's page: its own script, and nothing from outside.
func LivePolicy() string {
	hash := sha256.Sum256([]byte(liveScript))
	return "default-src 'none'; style-src 'unsafe-inline'; img-src data:; connect-src 'self'; frame-ancestors 'none'; " +
		"script-src 'sha256-" + base64.StdEncoding.EncodeToString(hash[:]) + "'"
}

// Node is a running node at one moment.
type Node struct {
	coord.Status
	Version string
	Started time.Time
	Addrs   []string
	// Open counts the host's connections, whoever has opened them, and Limit is the most that there may be.
	Open, Limit int
	// Table has the peers of the routing table, and Servers those of the cache.
	Table   []peer.AddrInfo
	Servers []coord.Server
	// Calls are its last, oldest first.
	Calls []sim.Trace
}

// OfNode describes a running node, on a page that updates itself.
func OfNode(n Node) Page {
	p := Page{
		Title: "Kadenza node", Subtitle: fmt.Sprintf("Version %s, up for %s, in %s", n.Version, Uptime(n.Started), n.Swarm), Script: template.JS(liveScript),
		Footer: fmt.Sprintf("As of %s. The page updates itself every two seconds.", time.Now().UTC().Format("2006-01-02 15:04:05 UTC")),
	}
	p.addAlerts(&n.Status)
	p.addNodeFigures(&n)
	p.Facts = []fact{
		{"Peer ID", n.Self.String()},
		{"Holding", fmt.Sprintf("%s and %s", words.Count(n.Values, "value"), words.Count(n.ProviderRecords, "provider record"))},
		{"Requests", fmt.Sprintf("%d in flight and %d queued, for %s", n.InFlight, n.Queued, words.Count(n.Operations, "call"))},
		{"Refused", ByReason(n.Refused)}, {"Peers turned away", ByReason(n.TurnedAway)},
	}
	p.Addrs = n.Addrs
	p.addPeers(&n)
	p.Charts = append(p.Charts, buckets(&n.Status), keyspace(&n))
	var trips []float64
	for _, s := range n.Servers {
		if s.RoundTrip > 0 {
			trips = append(trips, millis(s.RoundTrip))
		}
	}
	if len(trips) > 0 {
		chart := plot{title: "Round trips", note: "The share of known servers whose last reply took no longer.", x: "milliseconds", y: "% of servers"}
		p.Charts = append(p.Charts, chart.distributions(map[string][]float64{"servers": slices.Sorted(slices.Values(trips))}))
	}
	p.Operations = sim.Summarize(n.Calls)
	p.addLatency()
	if len(n.Calls) == 0 {
		p.Facts = append(p.Facts, fact{"Calls", "none yet: lookups through /routing/v1 are drawn here"})
	}
	for i := len(n.Calls) - 1; i >= 0 && len(p.Waterfalls) < shownCalls; i-- {
		p.Waterfalls = append(p.Waterfalls, waterfall(fmt.Sprintf("Call %d: %s", n.Calls[i].Op, n.Calls[i].Kind), &n.Calls[i]))
	}
	return p
}

func (p *Page) addAlerts(s *coord.Status) {
	if !s.Joined {
		p.Alerts = append(p.Alerts, fact{"Not joined", s.Reason})
	} else if s.PendingReason != "" {
		p.Alerts = append(p.Alerts, fact{"Keys are pending", s.PendingReason})
	}
	if s.Warning != "" {
		p.Alerts = append(p.Alerts, fact{"Warning", s.Warning})
	}
}

func (p *Page) addNodeFigures(s *Node) {
	joined := figure{Value: "Not joined", Label: "mode " + s.Mode + map[bool]string{true: ", answering requests", false: ", not answering requests"}[s.Serving]}
	if s.Joined {
		joined.Value = "Joined"
	}
	table := figure{Value: fmt.Sprint(s.Peers), Label: fmt.Sprintf("%s in the table, %d suspect; a swarm of about %d", words.Pick(s.Peers, "peer", "peers"), s.Suspects, s.SwarmSize)}
	connections := share(s.Open, s.Limit, fmt.Sprintf("connections; the node has opened %d, of a budget of %d", s.Connections, s.ConnectionBudget))
	publishing := figure{Value: "0", Label: "keys are kept; kadenza provide adds some"}
	if s.Kept > 0 {
		publishing = share(s.Kept-s.Pending, s.Kept, fmt.Sprintf("kept keys published, %d short of some holders", s.Incomplete))
	}
	p.Figures = []figure{joined, table, connections, publishing}
}

// Uptime says how long ago a node has started.
func Uptime(started time.Time) string {
	switch up := time.Since(started); {
	case up >= 24*time.Hour:
		return fmt.Sprintf("%d d %d h", up/(24*time.Hour), up/time.Hour%24)
	case up >= time.Hour:
		return fmt.Sprintf("%d h %d min", up/time.Hour, up/time.Minute%60)
	case up >= time.Minute:
		return fmt.Sprintf("%d min", up/time.Minute)
	default:
		return fmt.Sprintf("%d s", max(up, 0)/time.Second)
	}
}

// addPeers lists the table, the nearest first.
func (p *Page) addPeers(n *Node) {
	self, answers := kadt.KeyOf(string(n.Self)), map[peer.ID]coord.Server{}
	for _, s := range n.Servers {
		answers[s.Peer.ID] = s
	}
	bits := func(info peer.AddrInfo) int { return self.CommonPrefixLength(kadt.KeyOf(string(info.ID))) }
	var rows []peerRow
	for _, info := range slices.SortedFunc(slices.Values(n.Table), func(a, b peer.AddrInfo) int { return cmp.Or(bits(b)-bits(a), cmp.Compare(a.ID, b.ID)) }) {
		id := info.ID.String()
		row := peerRow{ID: id, Short: "…" + id[max(len(id)-8, 0):], Bits: bits(info), RoundTrip: "-", Answered: "-"}
		if s := answers[info.ID]; s.RoundTrip > 0 {
			row.RoundTrip, row.Answered = fmt.Sprintf("%.0f ms", millis(s.RoundTrip)), Uptime(s.Answered)+" ago"
		}
		if len(info.Addrs) > 0 {
			row.Address, _, _ = strings.Cut(info.Addrs[0].String(), "/certhash/")
		}
		rows = append(rows, row)
	}
	p.Peers = rows[:min(len(rows), shownPeers)]
	p.MorePeers = rows[len(p.Peers):]
}

func share(part, whole int, label string) figure {
	return figure{Value: fmt.Sprintf("%d of %d", part, whole), Label: label, Part: part, Whole: whole}
}

// ByReason lists counts in a line.
func ByReason(counts map[string]uint64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%s: %d", reason, counts[reason]))
	}
	return cmp.Or(strings.Join(parts, ", "), "none")
}

func buckets(s *coord.Status) *drawing {
	counts := append(slices.Clone(s.Buckets), make([]int, max(8-len(s.Buckets), 0))...)
	return plot{title: "Buckets", note: "The table's peers, by the leading bits that they share with this node.", x: "bits shared", y: "peers"}.
		bars(counts, -1, func(i int) string { return map[bool]string{true: fmt.Sprint(i)}[i%(len(counts)/16+1) == 0] })
}

func keyspace(n *Node) *drawing {
	partOf := func(id string) int { return int(kadt.KeyOf(id).Head() >> (64 - keyspaceBits)) }
	counts := make([]int, 1<<keyspaceBits)
	for _, s := range n.Servers {
		counts[partOf(string(s.Peer.ID))]++
	}
	note := fmt.Sprintf("The %s in the cache, by key.", words.Count(len(n.Servers), "server"))
	if n.OneHop {
		note += fmt.Sprintf(" Surveys cover %d%% of it.", int(100*n.Coverage))
	}
	return plot{title: "The keyspace that it knows", note: note, x: "first byte of the key", y: "servers"}.
		bars(counts, partOf(string(n.Self)), func(i int) string { return map[bool]string{true: fmt.Sprintf("%02x", i<<(8-keyspaceBits))}[i%8 == 0] })
}
