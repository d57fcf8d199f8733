package experiment

import (
	"encoding/json"
	"fmt"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
)

// Table returns a row of headings, and one for each variant.
func (s *Summary) Table() [][]string {
	metrics, rows := s.Metrics(), [][]string{{"variant"}}
	for _, metric := range metrics {
		rows[0] = append(rows[0], metric.Heading)
	}
	for i, t := range s.Totals {
		row := []string{s.Variants[i].Name}
		if t.Failed > 0 {
			row[0] += fmt.Sprintf(" (%d failed)", t.Failed)
		}
		for _, metric := range metrics {
			row = append(row, metric.Format(t.Means[metric.Key]))
		}
		rows = append(rows, row)
	}
	return rows
}

// Format writes a mean with its margin.
func (m Metric) Format(mean Mean) string {
	if mean.N == 0 {
		return "-"
	}
	text := fmt.Sprintf("%.*f", m.Decimals, mean.Value)
	if margin, ok := mean.Margin(); ok {
		text += fmt.Sprintf(" ±%.*f", m.Decimals, margin)
	}
	return text
}

// Legend says how to read the table.
func (s *Summary) Legend() string {
	if s.Seeds() == 1 {
		return "One seed gives no confidence interval: pass --seeds. A time is a run's median unless it says p95, which is of lookups, as requests are."
	}
	return fmt.Sprintf("Means over %s, ± their 95%% confidence intervals. A time is a run's median unless it says p95, which is of lookups, as requests are.",
		words.Count(s.Seeds(), "seed"))
}

// JSON is a summary as --json prints it.
type JSON struct {
	Plan
	Variants []variantJSON `json:"variants"`
}

type variantJSON struct {
	Name     string              `json:"name"`
	Settings json.RawMessage     `json:"settings"`
	Runs     int                 `json:"runs"`
	Failed   int                 `json:"failed"`
	Means    map[string]meanJSON `json:"means"`
}

type meanJSON struct {
	Mean   float64  `json:"mean"`
	Margin *float64 `json:"margin,omitempty"`
}

// JSON returns the table with all settings.
func (s *Summary) JSON() JSON {
	all := JSON{Plan: s.Plan}
	for i, t := range s.Totals {
		v := variantJSON{s.Variants[i].Name, input.Encode(s.Variants[i].Scenario), t.Runs, t.Failed, map[string]meanJSON{}}
		for key, mean := range t.Means {
			v.Means[key] = meanJSON{Mean: mean.Value}
			if margin, ok := mean.Margin(); ok {
				v.Means[key] = meanJSON{mean.Value, &margin}
			}
		}
		all.Variants = append(all.Variants, v)
	}
	return all
}
