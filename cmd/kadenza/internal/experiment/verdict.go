package experiment

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/kadenza-dht/kadenza/internal/basic/words"
)

// maxVerdicts bounds those that are written out.
const maxVerdicts = 8

// Verdict says how a variant differs from the first.
type Verdict struct {
	Headline string
	// Differences has a sentence for each figure that differs by more than chance, and Rest one for the others.
	Differences []string
	Rest        string
}

// Verdicts compares each variant with the first, seed by seed, by Student's paired t-test. Bonferroni's correction
// keeps the chance of any false difference in the whole experiment below 5%. note says so, or why there are none.
func (s *Summary) Verdicts() (verdicts []Verdict, note string) {
	switch {
	case len(s.Variants) < 2:
		return nil, ""
	case s.Seeds() < 2:
		return []Verdict{{Headline: "One seed cannot tell a difference from chance", Rest: "Pass --seeds 1..10 to learn whether the variants really differ."}}, ""
	}
	doubt := 0.05 / float64((len(s.Variants)-1)*max(len(s.Metrics()), 1))
	for i := 1; i < len(s.Variants); i++ {
		verdicts = append(verdicts, s.verdict(i, doubt))
	}
	note = fmt.Sprintf("Paired t-tests over %s. They are corrected for their number, so that chance gives a false difference in one experiment of 20. "+
		"More seeds show smaller differences.", words.Count(s.Seeds(), "seed"))
	if len(verdicts) > maxVerdicts {
		differing := slices.DeleteFunc(slices.Clone(verdicts), func(v Verdict) bool { return v.Differences == nil })
		count := Verdict{Headline: fmt.Sprintf("%d of the other %d variants differ from %s", len(differing), len(verdicts), s.Variants[0].Name)}
		if len(differing) > maxVerdicts {
			count.Rest = fmt.Sprintf("The first %d follow.", maxVerdicts)
		}
		verdicts = append([]Verdict{count}, differing[:min(len(differing), maxVerdicts)]...)
	}
	return verdicts, note
}

func (s *Summary) verdict(variant int, doubt float64) Verdict {
	name, first := s.Variants[variant].Name, s.Variants[0].Name
	if t := s.Totals[variant]; t.traces != 0 && t.traces == s.Totals[0].traces {
		return Verdict{Headline: name + " ran exactly like " + first, Rest: "What differs has no effect in this scenario."}
	}
	var v Verdict
	var alike []string
	for _, metric := range s.Metrics() {
		gain := s.Totals[variant].gains[metric.Key]
		margin, known := gain.margin(doubt)
		least := math.Pow10(-metric.Decimals) / 2 // which the table would show
		switch size := math.Abs(gain.Value); {
		case !known:
		case size <= margin || size < least:
			alike = append(alike, strings.ToLower(metric.Title))
		default:
			number := func(x float64) string { return strconv.FormatFloat(x, 'f', metric.Decimals, 64) }
			v.Differences = append(v.Differences, fmt.Sprintf("%s: %s against %s %s, %s by %s ±%s.", metric.Title,
				number(s.Totals[variant].Means[metric.Key].Value), number(s.Totals[0].Means[metric.Key].Value), metric.Unit,
				map[bool]string{true: "higher", false: "lower"}[gain.Value > 0], number(size), number(margin)))
		}
	}
	switch {
	case v.Differences != nil:
		v.Headline = name + " differs from " + first
	case alike != nil:
		v.Headline = name + " does not differ from " + first + " by more than chance"
	default:
		v.Headline = name + " and " + first + " have too few results to compare"
	}
	if alike != nil {
		v.Rest = "Too few seeds to tell, or no difference: " + strings.Join(alike, "; ") + "."
	}
	return v
}
