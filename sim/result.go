package sim

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Result is what a run measured. Shares are from 0 to 1, and are 0 if there was
// nothing to measure.
type Result struct {
	Scenario string  `json:"scenario"`
	Seed     uint64  `json:"seed"`
	Nodes    int     `json:"nodes"`
	Seconds  float64 `json:"seconds"`
	// TraceHash covers every event and command of every core.
	TraceHash string `json:"trace_hash"`
	Steps     uint64 `json:"steps"`
	// Requests counts those of all nodes, upkeep included.
	Requests uint64 `json:"requests"`
	// Bytes counts all that they have sent.
	Bytes uint64 `json:"bytes"`

	// Recall is the mean of the lookups' [Op.Recall], and ReachedClosest the share
	// that reached the closest honest server.
	Recall         float64 `json:"recall"`
	ReachedClosest float64 `json:"reached_closest"`
	// Found is the share of reads that found the real provider, or the value.
	Found float64 `json:"found"`
	// Operations is by kind: "closest", and "provide" and "find-providers" or else "put-value" and "get-value".
	Operations map[string]Stats `json:"operations"`
	// FirstProvider is the time in ms until a read had the real provider or the value, if it found that, by the reader's region.
	FirstProvider map[string]Spread `json:"first_provider_ms"`

	// Timeline samples the run at even intervals.
	Timeline []Sample `json:"timeline"`
	// StaleByBucket is the share of dead entries in each bucket at the end.
	StaleByBucket []float64 `json:"stale_by_bucket"`
	// Traces has some operations of each kind in full.
	Traces []Trace `json:"-"`
	// Calls has all of them in brief, about in the order of their ends.
	Calls []Call `json:"-"`
}

// Call is one operation of a scenario.
type Call struct {
	Kind string `json:"kind"`
	// Region is the caller's.
	Region string `json:"region"`
	// Seconds is when it began. The records are published before the run, at 0.
	Seconds  float64 `json:"seconds"`
	Latency  float64 `json:"latency_ms"`
	Hops     int     `json:"hops"`
	Requests int     `json:"requests"`
	// Recall is [Op.Recall] for a lookup or a write. For a read it is 1 if that has found the record, and otherwise 0.
	Recall     float64 `json:"recall"`
	Surrounded bool    `json:"surrounded,omitempty"`
	Err        string  `json:"error,omitempty"`
}

// Stats describes the operations of one kind.
type Stats struct {
	Count int `json:"count"`
	// Failed counts those that ended with an error, "not found" included.
	Failed     int    `json:"failed"`
	Surrounded int    `json:"surrounded"`
	Latency    Spread `json:"latency_ms"`
	Hops       Spread `json:"hops"`
	Requests   Spread `json:"requests"`
}

// Spread summarises a set of measurements.
type Spread struct {
	Mean float64 `json:"mean"`
	P50  float64 `json:"p50"`
	P90  float64 `json:"p90"`
	P95  float64 `json:"p95"`
	Max  float64 `json:"max"`
	// Sorted has them all.
	Sorted []float64 `json:"-"`
}

// Sample is the state of a run at one moment.
type Sample struct {
	Seconds float64 `json:"seconds"`
	// Recall is the mean over the Lookups that ended since the last sample.
	Lookups int     `json:"lookups"`
	Recall  float64 `json:"recall"`
	// TableSize is the mean over a fixed selection of nodes. Stale and Hostile are
	// the shares of their entries that are dead or attackers, and Neighbours that
	// of their true nearest servers that they know.
	TableSize  float64 `json:"table_size"`
	Stale      float64 `json:"stale"`
	Hostile    float64 `json:"hostile"`
	Neighbours float64 `json:"neighbours"`
	// StaleNear is Stale in the buckets that have room for all their servers, and StaleOurs that in the tables of the nodes that are not classic.
	StaleNear float64 `json:"stale_near"`
	StaleOurs float64 `json:"stale_ours"`
	// Announced is the share of the scenario's KeptKeys that are not pending.
	Announced float64 `json:"announced"`
	// Holders is the mean number of live, honest servers that hold a record, and
	// Surviving the share of records that have any.
	Holders   float64 `json:"holders"`
	Surviving float64 `json:"surviving"`
}

func spreadOf(values []float64) Spread {
	if len(values) == 0 {
		return Spread{}
	}
	sorted := slices.Sorted(slices.Values(values))
	var all mean
	for _, v := range sorted {
		all.add(v)
	}
	at := func(percent int) float64 { return sorted[(len(sorted)*percent+99)/100-1] }
	return Spread{Mean: all.value(), P50: at(50), P90: at(90), P95: at(95), Max: at(100), Sorted: sorted}
}

type mean struct {
	sum float64
	n   int
}

func (m *mean) add(v float64) { m.sum, m.n = m.sum+v, m.n+1 }

func (m *mean) count(yes bool) {
	m.n++
	if yes {
		m.sum++
	}
}

func (m *mean) value() float64 { return m.sum / float64(max(m.n, 1)) }

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

// tally collects operations as they end.
type tally struct {
	kinds  map[string]*measurements
	traces []Trace
	calls  []Call

	recall, recent, reached, found mean
	firstProvider                  map[string][]float64
	timeline                       []Sample
	staleByBucket                  []mean
}

type measurements struct {
	failed, surrounded      int
	latency, hops, requests []float64
}

func (t *tally) measure(trace *Trace) *measurements {
	m := t.kinds[trace.Kind.String()]
	if m == nil {
		m = (&measurements{})
		if t.kinds == nil {
			t.kinds = map[string]*measurements{}
		}
		t.kinds[trace.Kind.String()] = m
	}
	m.latency, m.requests = append(m.latency, milliseconds(trace.Latency)), append(m.requests, float64(len(trace.Exchanges)))
	if trace.Result.Hops > 0 {
		m.hops = append(m.hops, float64(trace.Result.Hops))
	}
	if trace.Result.Err != nil {
		m.failed++
	}
	if trace.Result.Surrounded {
		m.surrounded++
	}
	return m
}

// add counts a call of a run whose measured time has begun at some time.
func (t *tally) add(c call, began time.Duration) {
	op := c.Op
	if m := t.measure(&op.Trace); len(m.latency) <= keptTraces {
		t.traces = append(t.traces, op.Trace)
	}
	brief := Call{
		Kind: op.Kind.String(), Region: op.node.Region(), Seconds: (op.Began - began).Seconds(), Latency: milliseconds(op.Latency),
		Hops: op.Result.Hops, Requests: len(op.Exchanges), Recall: op.Recall, Surrounded: op.Result.Surrounded,
	}
	if op.Result.Err != nil {
		brief.Err = op.Result.Err.Error()
	}
	switch {
	case op.Kind == kadt.TaskClosest:
		t.recall.add(op.Recall)
		t.recent.add(op.Recall)
		t.reached.count(op.ReachedClosest)
	case c.write == nil:
		brief.Seconds = 0
	default:
		found := c.found()
		t.read(c, found)
		brief.Recall = map[bool]float64{true: 1}[found]
	}
	t.calls = append(t.calls, brief)
}

func (t *tally) read(op call, found bool) {
	t.found.count(found)
	if !found {
		return
	}
	after := op.FirstFound
	if i := slices.Index(op.Providers, op.write.node.ID()); i >= 0 {
		after = op.foundAt[i]
	}
	if t.firstProvider == nil {
		t.firstProvider = map[string][]float64{}
	}
	t.firstProvider[op.node.Region()] = append(t.firstProvider[op.node.Region()], milliseconds(after))
}

// Summarize describes the operations whose results are known, by kind.
func Summarize(traces []Trace) map[string]Stats {
	var t tally
	for i := range traces {
		if traces[i].Returned && !traces[i].ResultUnknown {
			t.measure(&traces[i])
		}
	}
	return t.operations()
}

func (t *tally) operations() map[string]Stats {
	stats := map[string]Stats{}
	for kind, m := range t.kinds {
		stats[kind] = Stats{len(m.latency), m.failed, m.surrounded, spreadOf(m.latency), spreadOf(m.hops), spreadOf(m.requests)}
	}
	return stats
}

func (r *run) result() *Result {
	n, t := r.net, &r.tally
	result := &Result{
		Scenario: r.Name, Seed: r.Seed, Nodes: r.Nodes, Seconds: r.Duration.Seconds(), TraceHash: n.TraceHash(), Steps: n.steps, Requests: n.requests,
		Bytes: n.bytes, Calls: t.calls,
		Recall: t.recall.value(), ReachedClosest: t.reached.value(), Found: t.found.value(),
		Operations: t.operations(), FirstProvider: map[string]Spread{}, Timeline: t.timeline, Traces: t.traces,
	}
	for region, times := range t.firstProvider {
		result.FirstProvider[region] = spreadOf(times)
	}
	for _, stale := range t.staleByBucket {
		result.StaleByBucket = append(result.StaleByBucket, stale.value())
	}
	return result
}
