package report

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/experiment"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/sim"
)

// OfExperiment lays the variants of an experiment over each other.
func OfExperiment(s *experiment.Summary) Page {
	p := Page{
		Title: "Kadenza experiment: " + s.Variants[0].Scenario.Name, Table: s.Table(), TableNote: s.Legend(),
		Subtitle: fmt.Sprintf("%s, each with %s", words.Count(len(s.Variants), "variant"), words.Count(s.Seeds(), "seed")),
		Footer:   "A modelled network in virtual time.",
	}
	p.addOrigin(s.Experiment)
	p.Verdicts, p.VerdictNote = s.Verdicts()
	if len(s.Variants) > maxSeries {
		p.Facts = append(p.Facts, fact{"Left out", fmt.Sprintf("Latencies and timelines have a line for each variant, and are drawn for up to %d.", maxSeries)})
	} else {
		p.addLatencies(s)
	}
	// A chart of two points would only repeat the table.
	if len(s.Vary) > 0 && len(s.Vary[0].Values) > 2 {
		for _, metric := range s.Metrics() {
			p.Charts = append(p.Charts, compare(s, metric))
		}
	}
	if len(s.Variants) <= maxSeries {
		p.addTimelines(s)
	}
	return p
}

// compare draws a metric along the first axis, with a line for each combination of the others.
func compare(s *experiment.Summary, metric experiment.Metric) *drawing {
	first := s.Vary[0]
	lines := make([]series, len(s.Variants)/len(first.Values))
	for i, v := range s.Variants {
		line, mean := &lines[i%len(lines)], s.Totals[i].Means[metric.Key]
		line.name = strings.TrimPrefix(v.Name, first.Key+"="+v.Values[0]+" ")
		if margin, _ := mean.Margin(); mean.N > 0 {
			line.estimates = append(line.estimates, estimate{i / len(lines), mean.Value, margin, v.Name + ": " + metric.Format(mean)})
		}
	}
	note := map[bool]string{true: "Means, with their 95% confidence intervals.", false: "One run each."}[s.Seeds() > 1]
	if len(lines) > maxSeries {
		lines, note = lines[:maxSeries], fmt.Sprintf("%s Only the first %d of %d lines are drawn.", note, maxSeries, len(lines))
	}
	return plot{title: metric.Title, note: note, x: first.Key, y: metric.Unit}.estimates(first.Values, lines)
}

func (p *Page) addLatencies(s *experiment.Summary) {
	byKind := map[string][]series{}
	for i, t := range s.Totals {
		for kind, latencies := range t.Latencies {
			if byKind[kind] == nil {
				byKind[kind] = make([]series, len(s.Variants)) // so that a variant has one colour everywhere
			}
			byKind[kind][i] = series{name: s.Variants[i].Name, sorted: slices.Sorted(slices.Values(latencies))}
		}
	}
	for _, kind := range slices.Sorted(maps.Keys(byKind)) {
		chart := plot{title: "Latency: " + kind, note: "The share of the calls of all seeds that had returned by each time.", x: "milliseconds", y: "% of calls"}
		p.Lead = append(p.Lead, chart.cumulative(byKind[kind]))
	}
}

func (p *Page) addTimelines(s *experiment.Summary) {
	var faults []sim.Fault
	var lookups, records, attack, kept bool
	for _, v := range s.Variants {
		for _, f := range v.Scenario.Faults {
			if !slices.Contains(faults, f) {
				faults = append(faults, f)
			}
		}
		lookups, records = lookups || v.Scenario.Lookups > 0, records || v.Scenario.Records > 0
		attack, kept = attack || v.Scenario.Attack.Kind != "", kept || v.Scenario.KeptKeys > 0
	}
	add := func(wanted bool, chart plot, of func(experiment.Moment) experiment.Mean) {
		lines, scale := make([]series, len(s.Variants)), map[bool]float64{true: 100, false: 1}[chart.y[0] == '%']
		for i, t := range s.Totals {
			lines[i].name = s.Variants[i].Name
			for _, moment := range t.Timeline {
				if mean := of(moment); mean.N > 0 {
					lines[i].points = append(lines[i].points, point{moment.Seconds / 60, scale * mean.Value})
				}
			}
		}
		chart.x, chart.faults, chart.note = "minutes", faults, chart.note+" Means over the seeds."
		if wanted {
			p.Charts = append(p.Charts, chart.lines(lines...))
		}
	}
	add(lookups, plot{title: "Recall over time", note: "The share of the true closest servers that lookups returned.", y: "%", zoom: true},
		func(m experiment.Moment) experiment.Mean { return m.Recall })
	add(true, plot{title: "Dead entries over time", note: "The share of routing table entries that cannot be reached.", y: "% of entries"},
		func(m experiment.Moment) experiment.Mean { return m.Stale })
	add(attack, plot{title: "Hostile entries over time", note: "The share of routing table entries that are attackers.", y: "% of entries"},
		func(m experiment.Moment) experiment.Mean { return m.Hostile })
	add(records, plot{title: "Record survival", note: "Live, honest holders of a record that was published once, at the start.", y: "servers"},
		func(m experiment.Moment) experiment.Mean { return m.Holders })
	add(kept, plot{title: "Kept keys", note: "The share that one node has announced.", y: "%"},
		func(m experiment.Moment) experiment.Mean { return m.Announced })
}
