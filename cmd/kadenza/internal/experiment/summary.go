package experiment

import (
	"math"
	"slices"
	"strconv"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/kadenza-dht/kadenza/sim"
)

// Metric is a figure that each run gives.
type Metric struct {
	// Key names it in JSON, and Heading in a table. Title and Unit are for a chart.
	Key, Heading, Title, Unit string
	Decimals                  int
	// of returns false if the run has not measured it.
	of func(*sim.Scenario, *sim.Result) (float64, bool)
}

func ofCalls(figure func(sim.Stats) float64, kinds ...string) func(*sim.Scenario, *sim.Result) (float64, bool) {
	return func(_ *sim.Scenario, r *sim.Result) (float64, bool) {
		for _, kind := range kinds {
			if stats, ok := r.Operations[kind]; ok {
				return figure(stats), true
			}
		}
		return 0, false
	}
}

func median(s sim.Stats) float64 { return s.Latency.P50 }

var metrics = []Metric{
	{"recall_percent", "recall %", "Recall of the true closest servers", "%", 1, func(s *sim.Scenario, r *sim.Result) (float64, bool) {
		return 100 * r.Recall, s.Lookups > 0
	}},
	{"found_percent", "found %", "Reads that found the record", "%", 1, func(s *sim.Scenario, r *sim.Result) (float64, bool) {
		return 100 * r.Found, min(s.Records, s.Reads) > 0
	}},
	{"lookup_p50_ms", "lookup ms", "Median lookup", "milliseconds", 0, ofCalls(median, "closest")},
	{"lookup_p95_ms", "p95 ms", "95th percentile of lookups", "milliseconds", 0, ofCalls(func(s sim.Stats) float64 { return s.Latency.P95 }, "closest")},
	{"lookup_requests", "requests", "Requests of a lookup", "requests", 1, ofCalls(func(s sim.Stats) float64 { return s.Requests.Mean }, "closest")},
	{"write_p50_ms", "write ms", "Median write", "milliseconds", 0, ofCalls(median, "provide", "put-value")},
	{"read_p50_ms", "read ms", "Median read", "milliseconds", 0, ofCalls(median, "find-providers", "get-value")},
	{"dead_percent", "dead % at end", "Dead entries in tables, at the end", "%", 1, func(_ *sim.Scenario, r *sim.Result) (float64, bool) {
		return 100 * r.Timeline[len(r.Timeline)-1].Stale, true
	}},
	{"announced_percent", "announced %", "Kept keys that are announced, at the end", "%", 1, func(s *sim.Scenario, r *sim.Result) (float64, bool) {
		return 100 * r.Timeline[len(r.Timeline)-1].Announced, s.KeptKeys > 0
	}},
	{"sent_megabytes", "sent MB", "Traffic of all nodes", "megabytes", 0, func(_ *sim.Scenario, r *sim.Result) (float64, bool) {
		return float64(r.Bytes) / 1e6, true
	}},
}

// Mean gathers one figure from each of some runs, by Welford's method.
type Mean struct {
	N       int
	Value   float64
	squares float64
}

func (m *Mean) add(x float64) {
	m.N++
	distance := x - m.Value
	m.Value += distance / float64(m.N)
	m.squares += distance * (x - m.Value)
}

// Margin is half the width of the mean's 95% confidence interval, by Student's t. One run gives none.
func (m Mean) Margin() (float64, bool) { return m.margin(0.05) }

func (m Mean) margin(doubt float64) (float64, bool) {
	if m.N < 2 {
		return 0, false
	}
	n := float64(m.N)
	return distuv.StudentsT{Sigma: 1, Nu: n - 1}.Quantile(1-doubt/2) * math.Sqrt(m.squares/(n-1)/n), true
}

// Totals is what the runs of one variant come to.
type Totals struct {
	Runs, Failed int
	// Means is by a metric's key.
	Means    map[string]Mean
	Timeline []Moment
	// Latencies has those of all calls by kind, if the summary keeps them.
	Latencies map[string][]float64
	// traces is the sum of the runs' trace hashes.
	traces uint64
	// gains has the differences from the first variant's run with the same seed, by a metric's key.
	gains map[string]Mean
}

// Moment has the means of one sample of each run.
type Moment struct {
	Seconds                                    float64
	Recall, Stale, Hostile, Holders, Announced Mean
}

// Summary adds up an experiment's runs. It needs them in order to give the same figures to the last bit.
type Summary struct {
	*Experiment
	// Totals is by variant.
	Totals         []Totals
	keepsLatencies bool
	// baseline has the figures that the other variants are compared with.
	baseline map[figureOf]float64
}

// figureOf names a figure of the first variant.
type figureOf struct {
	metric string
	seed   uint64
}

// NewSummary returns an empty one.
func NewSummary(e *Experiment, keepLatencies bool) *Summary {
	s := &Summary{Experiment: e, keepsLatencies: keepLatencies, baseline: map[figureOf]float64{}}
	for range e.Variants {
		s.Totals = append(s.Totals, Totals{Means: map[string]Mean{}, Latencies: map[string][]float64{}, gains: map[string]Mean{}})
	}
	return s
}

// Add takes a run. One that has fallen short counts like the others.
func (s *Summary) Add(o Outcome) {
	variant, seed := s.Locate(o.Run)
	t := &s.Totals[variant]
	t.Runs++
	if o.Failure != "" {
		t.Failed++
	}
	if o.Result == nil {
		return
	}
	hash, _ := strconv.ParseUint(o.Result.TraceHash, 16, 64)
	t.traces += hash
	for _, metric := range metrics {
		if x, measured := metric.of(&s.Variants[variant].Scenario, o.Result); measured {
			mean := t.Means[metric.Key]
			mean.add(x)
			t.Means[metric.Key] = mean
			s.compare(variant, figureOf{metric.Key, seed}, x)
		}
	}
	for i, sample := range o.Result.Timeline {
		if i == len(t.Timeline) {
			t.Timeline = append(t.Timeline, Moment{Seconds: sample.Seconds})
		}
		t.Timeline[i].add(sample)
	}
	for i := 0; s.keepsLatencies && i < len(o.Calls); i++ {
		t.Latencies[o.Calls[i].Kind] = append(t.Latencies[o.Calls[i].Kind], o.Calls[i].Latency)
	}
}

func (s *Summary) compare(variant int, figure figureOf, x float64) {
	if first, measured := s.baseline[figure]; measured {
		gain := s.Totals[variant].gains[figure.metric]
		gain.add(x - first)
		s.Totals[variant].gains[figure.metric] = gain
	} else if variant == 0 && len(s.Variants) > 1 {
		s.baseline[figure] = x
	}
}

func (m *Moment) add(sample sim.Sample) {
	if sample.Lookups > 0 {
		m.Recall.add(sample.Recall)
	}
	m.Stale.add(sample.Stale)
	m.Hostile.add(sample.Hostile)
	m.Holders.add(sample.Holders)
	m.Announced.add(sample.Announced)
}

// Metrics returns those that some run has measured.
func (s *Summary) Metrics() []Metric {
	return slices.DeleteFunc(slices.Clone(metrics), func(m Metric) bool {
		return !slices.ContainsFunc(s.Totals, func(t Totals) bool { return t.Means[m.Key].N > 0 })
	})
}
