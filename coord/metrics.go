package coord

import (
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/kadenza-dht/kadenza/kadt"
)

// metrics watches the boundary. It is one collector, labelled with the node's
// swarm and ID so that several nodes can share a registry.
type metrics struct {
	c          *Coordinator
	registered bool

	sent, answered, operations *prometheus.CounterVec
	served                     [kadt.Ping + 1]prometheus.Counter
	durations                  *prometheus.HistogramVec
	surrounded                 prometheus.Counter

	gauges               []gauge
	turnedAway, refusing *prometheus.Desc

	mu      sync.Mutex
	refused map[string]uint64
}

// gauge is a metric that is read off the status.
type gauge struct {
	desc  *prometheus.Desc
	value func(*Status) int
}

func newMetrics(c *Coordinator) *metrics {
	labels := prometheus.Labels{"swarm": c.swarm.Protocol, "node": c.host.ID().String()}
	counter := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Name: "kadenza_" + name, Help: help, ConstLabels: labels}
	}
	desc := func(name, help string, variable ...string) *prometheus.Desc {
		return prometheus.NewDesc("kadenza_"+name, help, variable, labels)
	}
	m := &metrics{
		c: c, refused: map[string]uint64{},
		sent:       prometheus.NewCounterVec(counter("requests_sent_total", "Requests sent."), []string{"type", "outcome"}),
		answered:   prometheus.NewCounterVec(counter("requests_served_total", "Requests answered."), []string{"type"}),
		operations: prometheus.NewCounterVec(counter("operations_total", "Calls that have returned."), []string{"kind", "outcome"}),
		surrounded: prometheus.NewCounter(counter("surrounded_keys_total", "Operations whose key looked surrounded.")),
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "kadenza_operation_seconds", Help: "Time until a call returned.", ConstLabels: labels,
			Buckets: prometheus.ExponentialBuckets(0.0125, 2, 13),
		}, []string{"kind"}),
		turnedAway: desc("peers_turned_away_total", "Times that a peer was refused a seat in the table.", "reason"),
		refusing:   desc("requests_refused_total", "Inbound streams that were reset, calls that met a limit, and what the host has refused.", "reason"),
		gauges: []gauge{
			{desc("joined", "1 if the node has joined."), func(s *Status) int { return bit(s.Joined) }},
			{desc("serving", "1 if the node is a server."), func(s *Status) int { return bit(s.Serving) }},
			{desc("table_peers", "Peers in the routing table."), func(s *Status) int { return s.Peers }},
			{desc("table_suspects", "Peers in the table whose last request failed."), func(s *Status) int { return s.Suspects }},
			{desc("swarm_size", "Estimated number of servers."), func(s *Status) int { return s.SwarmSize }},
			{desc("known_servers", "Servers in the cache."), func(s *Status) int { return s.KnownServers }},
			{desc("coverage_percent", "Share of the keyspace that has been surveyed."), func(s *Status) int { return int(100 * s.Coverage) }},
			{desc("values", "Values held."), func(s *Status) int { return s.Values }},
			{desc("provider_records", "Provider records held."), func(s *Status) int { return s.ProviderRecords }},
			{desc("kept_keys", "Keys that are being republished."), func(s *Status) int { return s.Kept }},
			{desc("pending_keys", "Kept keys that are new or fell short of a majority."), func(s *Status) int { return s.Pending }},
			{desc("incomplete_keys", "Kept keys that some of their closest servers lack."), func(s *Status) int { return s.Incomplete }},
			{desc("republish_behind_seconds", "Lag of republishing."), func(s *Status) int { return int(s.Behind.Seconds()) }},
			{desc("damaged_entries", "Datastore entries skipped as corrupt."), func(s *Status) int { return s.Damaged }},
			{desc("withdrawals", "Batches of keys that some holder has yet to let go."), func(s *Status) int { return s.Withdrawals }},
			{desc("watches", "Watches of the node's own."), func(s *Status) int { return s.Watches }},
			{desc("held_reads", "Reads that are held for others' watches."), func(s *Status) int { return s.HeldReads }},
			{desc("requests_in_flight", "Requests that are out."), func(s *Status) int { return s.InFlight }},
			{desc("requests_queued", "Requests that wait for a limit."), func(s *Status) int { return s.Queued }},
			{desc("connections", "Connections that the node has opened, and its dials."), func(s *Status) int { return s.Connections }},
			{desc("connection_budget", "Connections that the node allows itself."), func(s *Status) int { return s.ConnectionBudget }},
		},
	}
	for t := range m.served {
		m.served[t] = m.answered.WithLabelValues(kadt.MessageType(t).String())
	}
	return m
}

func bit(b bool) int {
	if b {
		return 1
	}
	return 0
}

func (m *metrics) register() error {
	if m.c.registerer == nil {
		return nil
	}
	if err := m.c.registerer.Register(m); err != nil {
		return fmt.Errorf("WithMetrics: %w", err)
	}
	m.registered = true
	return nil
}

func (m *metrics) unregister() {
	if m.registered {
		m.c.registerer.Unregister(m)
	}
}

func (m *metrics) collectors() []prometheus.Collector {
	return []prometheus.Collector{m.sent, m.answered, m.operations, m.durations, m.surrounded}
}

// Describe implements [prometheus.Collector].
func (m *metrics) Describe(descs chan<- *prometheus.Desc) {
	for _, collector := range m.collectors() {
		collector.Describe(descs)
	}
	for _, g := range m.gauges {
		descs <- g.desc
	}
	descs <- m.turnedAway
	descs <- m.refusing
}

// Collect implements [prometheus.Collector].
func (m *metrics) Collect(out chan<- prometheus.Metric) {
	for _, collector := range m.collectors() {
		collector.Collect(out)
	}
	status := m.c.Status()
	for _, g := range m.gauges {
		out <- prometheus.MustNewConstMetric(g.desc, prometheus.GaugeValue, float64(g.value(&status)))
	}
	for desc, counts := range map[*prometheus.Desc]map[string]uint64{m.turnedAway: status.TurnedAway, m.refusing: status.Refused} {
		for reason, n := range counts {
			out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(n), reason)
		}
	}
}

func (m *metrics) outcome(request *kadt.Message, ev *kadt.Event) {
	if !m.registered {
		return
	}
	kind, outcome := "dial", "replied"
	if request != nil {
		kind = request.Type.String()
	}
	if ev.Kind == kadt.Failed {
		outcome = ev.Cause.String()
	}
	m.sent.WithLabelValues(kind, outcome).Inc()
}

func (m *metrics) operation(kind kadt.TaskKind, result *kadt.Result, took time.Duration) {
	if result.Surrounded {
		m.surrounded.Inc()
	}
	if errors.Is(result.Err, kadt.ErrBusy) {
		m.refuse("operations")
	}
	outcome := "failed"
	switch {
	case result.Err == nil:
		outcome = "ok"
	case errors.Is(result.Err, kadt.ErrNotFound):
		outcome = "not found"
	case errors.Is(result.Err, kadt.ErrCanceled):
		outcome = "canceled"
	}
	m.operations.WithLabelValues(kind.String(), outcome).Inc()
	m.durations.WithLabelValues(kind.String()).Observe(took.Seconds())
}

func (m *metrics) refuse(reason string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.refused[reason]++
}

func (m *metrics) refusals() map[string]uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.refused)
}
