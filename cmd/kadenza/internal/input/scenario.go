package input

import (
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// BuiltIn returns one of the simulator's own scenarios.
func BuiltIn(name string) (sim.Scenario, error) {
	var names []string
	for _, s := range sim.Scenarios() {
		names = append(names, s.Name)
		if strings.EqualFold(s.Name, name) {
			return s, nil
		}
	}
	return sim.Scenario{}, fmt.Errorf("%.80q is no built-in scenario: want %s", name, strings.Join(names, ", "))
}

// Scenario reads a file whose keys are the fields of [sim.Scenario], in any case
// and with or without underscores. Each error names its line.
func Scenario(name string, r io.Reader) (sim.Scenario, error) {
	f := &settingsFile{name: name, lines: map[string]int{}}
	s, err := f.read(r)
	if err == nil && s.Validate() != nil {
		err = f.locate(s.Validate())
	}
	return s, err
}

// Unchecked is [Scenario] for one that is still to be changed, and need not be valid yet.
func Unchecked(name string, r io.Reader) (sim.Scenario, error) {
	return (&settingsFile{name: name, lines: map[string]int{}}).read(r)
}

func (f *settingsFile) read(r io.Reader) (sim.Scenario, error) {
	text, err := f.text(r)
	if err != nil {
		return sim.Scenario{}, err
	}
	root, err := f.parse(text, "nodes: 500")
	if err != nil {
		return sim.Scenario{}, err
	}
	s, _ := BuiltIn("ideal")
	for i := 0; i < len(root.Content); i += 2 {
		if value := root.Content[i+1]; plain(root.Content[i].Value) == "base" {
			s, err = BuiltIn(value.Value)
			if err != nil {
				return s, f.at(value.Line, err)
			}
			root.Content = slices.Delete(root.Content, i, i+2)
			break
		}
	}
	s.Name = "custom"
	err = f.fill(reflect.ValueOf(&s).Elem(), root, "")
	return s, err
}

// locate gives each complaint of Validate, which starts with a field's path, the
// line that set the field or what encloses it.
func (f *settingsFile) locate(err error) error {
	var located []error
	for complaint := range strings.SplitSeq(err.Error(), "\n") {
		path, rest, _ := strings.Cut(complaint, " ")
		if _, ok := reflect.TypeFor[kadt.Config]().FieldByName(path); ok {
			path = "Config." + path
		}
		line, known := f.lines[path]
		for enclosing := path; !known; line, known = f.lines[enclosing] {
			enclosing = enclosing[:max(strings.LastIndexAny(enclosing, ".["), 0)]
		}
		located = append(located, f.at(line, fmt.Errorf("%s %s", spelled(path), rest)))
	}
	return errors.Join(located...)
}
