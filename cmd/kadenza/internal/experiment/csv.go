package experiment

import (
	"encoding/csv"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
)

// CSVStart is how every file of calls begins.
const CSVStart = "variant,seed,"

// CSV writes a row for each call.
type CSV struct {
	e   *Experiment
	out *csv.Writer
}

// NewCSV begins with the headings. An error comes from Flush.
func NewCSV(w io.Writer, e *Experiment) *CSV {
	c, headings := &CSV{e, csv.NewWriter(w)}, []string{"variant", "seed"}
	for _, axis := range e.Vary {
		headings = append(headings, asText("set_"+axis.Key))
	}
	_ = c.out.Write(append(headings, strings.Fields("operation began_s region latency_ms hops requests recall surrounded error version command settings")...))
	return c
}

// Add writes a run's calls. The first has the version, the command and the run's whole scenario too.
func (c *CSV) Add(o Outcome) {
	variant, seed := c.e.Locate(o.Run)
	run := []string{asText(c.e.Variants[variant].Name), strconv.FormatUint(seed, 10)}
	for _, value := range c.e.Variants[variant].Values {
		run = append(run, asText(value))
	}
	origin := []string{asText(c.e.Version), asText(c.e.Command), string(input.Encode(c.e.Scenario(o.Run)))}
	number := func(x float64) string { return strconv.FormatFloat(x, 'f', -1, 64) }
	for _, call := range o.Calls {
		_ = c.out.Write(slices.Concat(run, []string{
			asText(call.Kind), number(call.Seconds), asText(call.Region), number(call.Latency), strconv.Itoa(call.Hops), strconv.Itoa(call.Requests),
			number(call.Recall), strconv.FormatBool(call.Surrounded), asText(call.Err),
		}, origin))
		clear(origin)
	}
}

// Flush ends the file.
func (c *CSV) Flush() error {
	c.out.Flush()
	return c.out.Error()
}

// asText keeps a spreadsheet from taking a cell for a formula, and a terminal from obeying it.
func asText(cell string) string {
	cell = input.Printable(cell, false)
	if trimmed := strings.TrimSpace(cell); trimmed != "" && strings.ContainsRune("=+-@＝＋－＠", []rune(trimmed)[0]) {
		return "'" + cell
	}
	return cell
}
