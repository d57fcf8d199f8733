package input

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Setting is a key of a node's configuration, as somebody has given it.
type Setting struct {
	Key string
	// Origin says where, for errors.
	Origin string
	Values []Value
	// IsList says that it was written as a list, however long.
	IsList bool
}

// Value is one value of a setting, which may have a line of its own.
type Value struct{ Text, Origin string }

// SameKey reports whether two spellings are one key.
func SameKey(a, b string) bool { return plain(a) == plain(b) }

var (
	// assignment is a line as a shell, TOML or a command line has it.
	assignment = regexp.MustCompile(`(?m)^(?:export +)?(?:--|KADENZA_)?([A-Za-z][\w.-]*)[ \t]*=[ \t]*`)
	// lone is * as a value, which to YAML is an alias without a name.
	lone = regexp.MustCompile(`(?m)^([^#\n]*[:-] +)\*[ \t]*$`)
	// tabbed is the indentation that YAML forbids, and curled what a word processor makes of quotation marks.
	tabbed = regexp.MustCompile(`(?m)^ *\t[ \t]*`)
	curled = regexp.MustCompile(`([:=,\[{-][ \t]*|(?m:^)[ \t]*)[“„‘]([^\n“”‘’"]*)[”“’]`)
)

// Config reads a file of settings, in YAML or JSON or as lines of KEY=VALUE. The keys below
// another come out as SECTION.KEY.
func Config(name string, r io.Reader) ([]Setting, error) {
	f := &settingsFile{name: name}
	text, err := f.text(r)
	if err != nil {
		return nil, err
	}
	text = tabbed.ReplaceAllFunc(text, func(indent []byte) []byte { return bytes.ReplaceAll(indent, []byte("\t"), []byte("    ")) })
	text = assignment.ReplaceAll(text, []byte("$1: "))
	text = lone.ReplaceAll(curled.ReplaceAll(text, []byte(`$1"$2"`)), []byte(`$1"*"`))
	root, err := f.parse(text, "swarm: /myapp/kad/1.0.0")
	if errors.Is(err, errEmpty) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return f.settings(root, "")
}

func (f *settingsFile) settings(mapping *yaml.Node, section string) (all []Setting, _ error) {
	origin := func(node *yaml.Node) string { return fmt.Sprintf("%s, line %d", f.name, node.Line) }
	for i := 0; i < len(mapping.Content); i += 2 {
		key, value := mapping.Content[i], cmp.Or(mapping.Content[i+1].Alias, mapping.Content[i+1])
		s, elements := Setting{Key: section + key.Value, Origin: origin(key)}, []*yaml.Node{value}
		switch {
		case value.Kind == yaml.MappingNode && section == "":
			below, err := f.settings(value, key.Value+".")
			if err != nil {
				return nil, err
			}
			all = append(all, below...)
			continue
		case value.Kind == yaml.SequenceNode:
			s.IsList, elements = true, value.Content
		case value.Tag == "!!null":
			elements = nil
		}
		for _, element := range elements {
			element = cmp.Or(element.Alias, element)
			switch {
			case element.Kind != yaml.ScalarNode:
				return nil, f.at(element.Line, fmt.Errorf("%.60s: want a value, or a list of values", s.Key))
			case strings.ContainsRune(element.Value, utf8.RuneError):
				return nil, f.at(element.Line, fmt.Errorf("%.60s: want text in UTF-8 or UTF-16, not in a legacy code page", s.Key))
			}
			s.Values = append(s.Values, Value{strings.TrimSpace(element.Value), origin(element)})
		}
		all = append(all, s)
	}
	return all, nil
}

// Tuning is what a node shares with a scenario.
type Tuning struct {
	Swarm  kadt.Swarm
	Config kadt.Config
}

// TuningKey returns the full name of a key of [Tuning], such as config.alpha for Alpha.
func TuningKey(key string) (string, error) {
	v, path, err := find(reflect.ValueOf(&Tuning{}).Elem(), key)
	if err == nil && v.Kind() == reflect.Struct {
		err = fmt.Errorf("%s has further keys below it", spelled(path))
	}
	return spelled(path), err
}

// Set changes one key. The value is as in a scenario.
func (t *Tuning) Set(key, value string) error {
	v, path, err := find(reflect.ValueOf(t).Elem(), key)
	if err != nil {
		return err
	}
	return (&settingsFile{lines: map[string]int{}}).fill(v, &yaml.Node{Kind: yaml.ScalarNode, Value: value}, path)
}

// All yields the full name of each key, and its value.
func (t *Tuning) All(yield func(key, value string) bool) {
	root := reflect.ValueOf(*t)
	for _, section := range settingsOf(root.Type()) {
		for _, field := range settingsOf(section.Type) {
			value := encode(root.FieldByIndex(section.Index).FieldByIndex(field.Index))
			if !yield(spelled(section.Name+"."+field.Name), strings.Trim(value, `"`)) {
				return
			}
		}
	}
}

// Spelled rewrites the names of fields in a complaint of Validate as they are in a file.
func Spelled(complaint string) string {
	return regexp.MustCompile(`^\S+|\b[A-Z][a-z]+([A-Z][a-z]+)+\b`).ReplaceAllStringFunc(complaint, spelled)
}
