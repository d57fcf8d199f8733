package experiment

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"reflect"
	"strings"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
)

const (
	// partFormat is the version of a part. docs/formats.md describes it.
	partFormat = 1
	partStart  = `{"kadenza_part":`
	maxPart    = 2 << 30
	// maxNamed bounds the missing runs that an error names.
	maxNamed = 20
)

// part is one run, as a line of JSON that says what experiment it belongs to.
type part struct {
	Format int  `json:"kadenza_part"`
	Plan   Plan `json:"plan"`
	Outcome
}

// WritePart writes a run for [Parts].
func (e *Experiment) WritePart(w io.Writer, o Outcome) error {
	return json.NewEncoder(w).Encode(part{partFormat, e.Plan, o})
}

// Parts gathers the runs of one experiment, in any order.
type Parts struct {
	// Experiment is nil until there is a part. first is where that was.
	Experiment *Experiment
	first      string
	outcomes   map[uint64]Outcome
	// Notes says what was passed over.
	Notes []string
}

// Read adds the parts of a file. A job runner may have written other lines there, or tags in front.
func (p *Parts) Read(name string, file io.Reader) error {
	lines, others := input.NewLineScanner(input.Decoded(file), maxPart), 0
	for number := 1; lines.Scan(); number++ {
		where := fmt.Sprintf("%s, line %d", name, number)
		start := bytes.Index(lines.Bytes(), []byte(partStart))
		var next part
		switch {
		case start < 0:
			others += min(len(bytes.TrimSpace(lines.Bytes())), 1)
		case json.Unmarshal(lines.Bytes()[start:], &next) != nil && next.Format <= partFormat:
			p.Notes = append(p.Notes, fmt.Sprintf("Passed over the part in %s, which is cut off or damaged.", where))
		default:
			if err := p.add(&next, where); err != nil {
				return fmt.Errorf("%s: %w", where, err)
			}
		}
	}
	if others > 0 {
		p.Notes = append(p.Notes, fmt.Sprintf("Passed over %s of other text in %s.", words.Count(others, "line"), name))
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

func (p *Parts) add(next *part, where string) (err error) {
	if next.Format != partFormat {
		return fmt.Errorf("the part has format %d, and this version of Kadenza reads %d", next.Format, partFormat)
	}
	if p.Experiment == nil {
		p.first, p.outcomes = where, map[uint64]Outcome{}
		p.Experiment, err = New(next.Plan)
		if err != nil {
			return err
		}
	}
	plan := p.Experiment.Plan
	known, twice := p.outcomes[next.Run]
	switch {
	case next.Plan.Version != plan.Version:
		return fmt.Errorf("version %.80s made it, and version %.80s the part in %s", next.Plan.Version, plan.Version, p.first)
	case !reflect.DeepEqual(next.Plan, plan):
		return fmt.Errorf("it belongs to another experiment than the part in %s, by its command or its scenario", p.first)
	case next.Run < 1 || next.Run > p.Experiment.Runs() || (next.Result != nil && len(next.Result.Timeline) == 0):
		return errors.New("the part is damaged")
	case twice && !reflect.DeepEqual(known, next.Outcome):
		return fmt.Errorf("run %d has come twice, with different results", next.Run)
	}
	p.outcomes[next.Run] = next.Outcome
	return nil
}

// All yields the runs in order, or fails and names those that are missing.
func (p *Parts) All() (iter.Seq[Outcome], error) {
	e := p.Experiment
	if e == nil {
		return nil, errors.New("there is no part: want the output of the commands that `kadenza sim --print-runs` prints")
	}
	if missing := e.Runs() - uint64(len(p.outcomes)); missing > 0 {
		var named []string
		for run := uint64(1); run <= e.Runs() && len(named) < maxNamed; run++ {
			if _, ok := p.outcomes[run]; !ok {
				named = append(named, fmt.Sprintf("%s  # %s", e.CommandFor(run), e.Describe(run)))
			}
		}
		if missing > maxNamed {
			named = append(named, fmt.Sprintf("# and %d more", missing-maxNamed))
		}
		return nil, fmt.Errorf("the parts lack %d of %s:\n%s", missing, words.Count(e.Runs(), "run"), strings.Join(named, "\n"))
	}
	return func(yield func(Outcome) bool) {
		for run := uint64(1); run <= e.Runs(); run++ {
			if !yield(p.outcomes[run]) {
				return
			}
		}
	}, nil
}
