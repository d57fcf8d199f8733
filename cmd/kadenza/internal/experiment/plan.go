// Package experiment runs the variants of a scenario over a range of seeds, and sums them up.
// The runs may be made here, or one at a time elsewhere and then merged.
package experiment

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/sim"
)

// MaxVariants bounds the combinations of an experiment.
const MaxVariants = 1000

// Plan says all about an experiment's runs.
type Plan struct {
	// Version is Kadenza's, and Command repeats the experiment.
	Version string `json:"version"`
	Command string `json:"command"`
	// Base is the command without what it varies and its seeds.
	Base string `json:"base"`
	// Settings is the whole scenario, as a file, before Vary changes it.
	Settings json.RawMessage `json:"settings"`
	// Stretch says that the faults keep their place in a run of another duration.
	Stretch   bool   `json:"stretch,omitempty"`
	Vary      []Axis `json:"vary,omitempty"`
	FirstSeed uint64 `json:"first_seed"`
	LastSeed  uint64 `json:"last_seed"`
}

// Axis is a key, and the values that it takes, as they were typed.
type Axis struct {
	Key    string   `json:"key"`
	Values []string `json:"values"`
}

// ParseAxis reads KEY=A,B,C. Commas within brackets belong to their value.
func ParseAxis(text string) (Axis, error) {
	key, list, ok := strings.Cut(text, "=")
	if !ok {
		return Axis{}, fmt.Errorf("%.80q: want KEY=A,B,C, such as alpha=3,10", text)
	}
	axis, start, depth := Axis{Key: strings.TrimSpace(key)}, 0, 0
	for i, r := range list + "," {
		switch {
		case r == '[' || r == '{':
			depth++
		case r == ']' || r == '}':
			depth--
		case i == len(list) || (r == ',' && depth == 0):
			axis.Values, start = append(axis.Values, strings.TrimSpace(list[start:i])), i+1
		}
	}
	return axis, nil
}

// Variant is one combination of values.
type Variant struct {
	// Values has one for each axis.
	Values   []string
	Name     string
	Scenario sim.Scenario
}

// variantsOf returns every combination, with the last axis changing fastest.
func (p *Plan) variantsOf(base sim.Scenario) (_ []Variant, err error) {
	variants, keys := []Variant{{Scenario: base}}, []string(nil)
	for _, axis := range p.Vary {
		if len(variants)*len(axis.Values) > MaxVariants || len(axis.Values) == 0 {
			return nil, fmt.Errorf("--vary makes %d variants or more: want 1 to %d", len(variants)*len(axis.Values), MaxVariants)
		}
		var key string
		variants, key, err = axis.combine(variants)
		switch {
		case err != nil:
			return nil, fmt.Errorf("--vary: %w", err)
		case key == "seed":
			return nil, errors.New("--vary: for the seed, use --seeds")
		case slices.Contains(keys, key):
			return nil, fmt.Errorf("--vary: %s is varied already", key)
		}
		keys = append(keys, key)
	}
	for i := range variants {
		v := &variants[i]
		if p.Stretch && !slices.ContainsFunc(keys, TimesFaults) {
			Stretch(&v.Scenario, base.Duration)
		}
		if err := v.Scenario.Validate(); err != nil {
			return nil, fmt.Errorf("%s%w", map[bool]string{true: "with " + v.Name + ": "}[v.Name != ""], input.Explain(err))
		}
		if v.Name == "" {
			v.Name = base.Name
		}
	}
	return variants, nil
}

// combine gives each variant each of the axis's values. It returns the key's full name too.
func (a Axis) combine(variants []Variant) (combined []Variant, key string, err error) {
	for _, v := range variants {
		for i, value := range a.Values {
			if slices.Contains(a.Values[:i], value) {
				return nil, "", fmt.Errorf("%.40s has the value %.40q twice", a.Key, value)
			}
			next := Variant{append(slices.Clone(v.Values), value), strings.TrimSpace(v.Name + " " + a.Key + "=" + value), v.Scenario}
			key, err = input.Set(&next.Scenario, a.Key, value)
			if err != nil {
				return nil, "", err
			}
			combined = append(combined, next)
		}
	}
	return combined, key, nil
}

// TimesFaults reports whether a key, by its full name, says when faults happen.
func TimesFaults(key string) bool {
	return strings.HasPrefix(key, "faults") && !strings.HasSuffix(key, ".share") && !strings.HasSuffix(key, ".kind")
}

// Stretch moves the faults of a scenario, which have been timed for another duration, to the same place in its own.
func Stretch(s *sim.Scenario, from time.Duration) {
	if s.Duration == from || min(s.Duration, from) < time.Second {
		return
	}
	factor := float64(s.Duration) / float64(from)
	s.Faults = slices.Clone(s.Faults)
	for i, f := range s.Faults {
		s.Faults[i].At, s.Faults[i].For = time.Duration(factor*float64(f.At)), time.Duration(factor*float64(f.For))
	}
}

// Experiment is a plan that has been checked. Its runs are numbered from 1, by variant and then by seed.
type Experiment struct {
	Plan
	Variants []Variant
	// Brief is the plan's settings in a line.
	Brief string
}

// New checks a plan.
func New(p Plan) (*Experiment, error) {
	base, err := input.Unchecked("the settings", bytes.NewReader(p.Settings))
	if err != nil {
		return nil, err
	}
	variants, err := p.variantsOf(base)
	if err != nil {
		return nil, err
	}
	if p.LastSeed < p.FirstSeed || p.LastSeed-p.FirstSeed >= 1<<63/uint64(len(variants)) {
		return nil, fmt.Errorf("the seeds %d..%d are none, or too many", p.FirstSeed, p.LastSeed)
	}
	return &Experiment{p, variants, input.Brief(base)}, nil
}

// Seeds counts those of each variant.
func (e *Experiment) Seeds() uint64 { return e.LastSeed - e.FirstSeed + 1 }

// Runs counts all runs.
func (e *Experiment) Runs() uint64 { return uint64(len(e.Variants)) * e.Seeds() }

// Locate returns the index of a run's variant, and its seed.
func (e *Experiment) Locate(run uint64) (variant int, seed uint64) {
	return int((run - 1) / e.Seeds()), e.FirstSeed + (run-1)%e.Seeds()
}

// Scenario returns that of a run.
func (e *Experiment) Scenario(run uint64) sim.Scenario {
	variant, seed := e.Locate(run)
	s := e.Variants[variant].Scenario
	s.Seed = seed
	return s
}

// Describe names a run.
func (e *Experiment) Describe(run uint64) string {
	variant, seed := e.Locate(run)
	if len(e.Vary) == 0 {
		return fmt.Sprint("seed ", seed)
	}
	return fmt.Sprintf("%s, seed %d", e.Variants[variant].Name, seed)
}

// CommandFor returns the command that makes one run, and prints it as a part.
func (e *Experiment) CommandFor(run uint64) string { return fmt.Sprintf("%s --run=%d", e.Command, run) }
