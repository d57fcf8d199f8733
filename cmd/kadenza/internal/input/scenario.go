package input

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// maxScenario bounds a scenario file, in bytes.
const maxScenario = 1 << 20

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

// scenarioFile fills in a scenario from YAML or JSON, and remembers which line set
// which field.
type scenarioFile struct {
	name  string
	lines map[string]int
}

// Scenario reads a file whose keys are the fields of [sim.Scenario], in any case
// and with or without underscores. Each error names its line.
func Scenario(name string, r io.Reader) (sim.Scenario, error) {
	f := &scenarioFile{name: name, lines: map[string]int{}}
	s, err := f.read(r)
	if err == nil && s.Validate() != nil {
		err = f.locate(s.Validate())
	}
	return s, err
}

// Unchecked is [Scenario] for one that is still to be changed, and need not be valid yet.
func Unchecked(name string, r io.Reader) (sim.Scenario, error) {
	return (&scenarioFile{name: name, lines: map[string]int{}}).read(r)
}

func (f *scenarioFile) read(r io.Reader) (sim.Scenario, error) {
	root, err := f.parse(r)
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

var jsonString = regexp.MustCompile(`"(?:[^"\\\n]|\\.)*"`)

// asYAML rewrites JSON's escapes, of which YAML lacks some, and leaves its lines as they are.
func asYAML(text []byte) []byte {
	return jsonString.ReplaceAllFunc(text, func(quoted []byte) []byte {
		var value string
		if json.Unmarshal(quoted, &value) != nil {
			return quoted
		}
		return strconv.AppendQuoteToASCII(nil, value)
	})
}

func (f *scenarioFile) parse(r io.Reader) (*yaml.Node, error) {
	text, err := io.ReadAll(io.LimitReader(Decoded(r), maxScenario+1))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.name, err)
	} else if len(text) > maxScenario {
		return nil, fmt.Errorf("%s: it is over the limit of %d bytes", f.name, maxScenario)
	}
	text = []byte(strings.NewReplacer("\u00a0", " ", "\x1a", "", "\ufeff", "", "\r\n", "\n", "\r", "\n").Replace(string(text)))
	if bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		text = asYAML(bytes.ReplaceAll(text, []byte("\t"), []byte(" "))) // JSON may be indented with tabs
	}

	var document, second yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	err = decoder.Decode(&document)
	if errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%s: it is empty: want settings such as \"nodes: 500\"", f.name)
	} else if err == nil {
		err = decoder.Decode(&second)
		if err == nil && second.Content[0].Tag != "!!null" {
			return nil, f.at(second.Line, errors.New("a second document starts here: want one scenario in a file"))
		}
	}
	if err != nil && !errors.Is(err, io.EOF) {
		// The parser leaves out the line if it is the first.
		parts := regexp.MustCompile(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)`).FindStringSubmatch(err.Error())
		line, _ := strconv.Atoi(parts[1])
		if lines := strings.Split(string(text), "\n"); line > 0 && line <= len(lines) && strings.HasPrefix(strings.TrimLeft(lines[line-1], " "), "\t") {
			parts[2] = "indent with spaces, not tabs"
		}
		return nil, f.at(max(line, 1), fmt.Errorf("not valid YAML or JSON: %s", parts[2]))
	}
	if root := document.Content[0]; root.Kind != yaml.MappingNode {
		return nil, f.at(root.Line, errors.New("want settings such as \"nodes: 500\""))
	}
	return document.Content[0], nil
}

func (f *scenarioFile) at(line int, err error) error {
	if f.name == "" {
		return err
	}
	return fmt.Errorf("%s, line %d: %w", f.name, line, err)
}

var withoutBreaks = strings.NewReplacer("_", "", "-", "", " ", "")

// plain is the form in which names are compared.
func plain(name string) string {
	return withoutBreaks.Replace(strings.ToLower(name))
}

var wordBreak = regexp.MustCompile(`([a-z])([A-Z])`)

// spelled turns a field's name into the file's style: "StaleNear" into "stale_near".
func spelled(name string) string {
	return strings.ToLower(wordBreak.ReplaceAllString(name, "${1}_$2"))
}

func (f *scenarioFile) fill(v reflect.Value, node *yaml.Node, path string) error {
	f.lines[path] = node.Line
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	switch {
	case v.Kind() == reflect.Struct && node.Kind == yaml.MappingNode:
		return f.fillFields(v, node, path)
	case v.Kind() == reflect.Slice && node.Kind == yaml.SequenceNode && len(node.Content) <= 1000:
		v.Set(reflect.MakeSlice(v.Type(), len(node.Content), len(node.Content)))
		for i, element := range node.Content {
			if err := f.fill(v.Index(i), element, fmt.Sprintf("%s[%d]", path, i)); err != nil {
				return err
			}
		}
		return nil
	}
	want, ok := setScalar(v, strings.TrimSpace(node.Value))
	switch {
	case node.Kind != yaml.ScalarNode:
		return f.at(node.Line, fmt.Errorf("%s: want %s", spelled(path), want))
	case !ok:
		return f.at(node.Line, fmt.Errorf("%s is %.60q: want %s", spelled(path), node.Value, want))
	default:
		return nil
	}
}

func (f *scenarioFile) fillFields(v reflect.Value, node *yaml.Node, path string) error {
	for i := 0; i < len(node.Content); i += 2 {
		key := node.Content[i]
		field, ok := fieldOf(v, key.Value)
		if !ok {
			return f.at(key.Line, noSetting(key.Value, v, path, "base"))
		}
		inner := strings.TrimPrefix(path+"."+field.Name, ".")
		if first, ok := f.lines[inner]; ok {
			return f.at(key.Line, fmt.Errorf("%s is set on line %d already", spelled(inner), first))
		}
		if err := f.fill(v.FieldByIndex(field.Index), node.Content[i+1], inner); err != nil {
			return err
		}
	}
	return nil
}

// setScalar says what it wanted, and whether text was that.
func setScalar(v reflect.Value, text string) (want string, ok bool) {
	var err error
	switch p := v.Addr().Interface().(type) {
	case *string:
		*p = text
		return "text in UTF-8 or UTF-16, not in a legacy code page", !strings.ContainsRune(text, utf8.RuneError)
	case *time.Duration:
		want = "a duration with its unit, such as 90s, 15m or 3d"
		*p, err = Duration(text)
	case *int:
		want = "a whole number, such as 10000 or 15k"
		*p, err = strconv.Atoi(decimal(text))
	case *sim.BitRate:
		*p, ok = bitRate(text)
		return "bits per second, such as 2M or 100 Mbit/s", ok
	case *kadt.Scope:
		want = "public, local or any"
		*p, err = Scope(text)
	case *uint64:
		want = "a whole number, 0 or more"
		*p, err = strconv.ParseUint(decimal(text), 10, 64)
	case *float64:
		want = "a plain number, or for a share one such as 0.15 or 15%"
		number, percent := strings.CutSuffix(text, "%")
		*p, err = strconv.ParseFloat(strings.TrimSpace(number), 64)
		if percent {
			*p /= 100
		}
	case *bool:
		*p, ok = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}[strings.ToLower(text)]
		return "true or false", ok
	case *kadt.Swarm:
		want = "amino, lan or a protocol ID such as /myapp/kad/1.0.0"
		*p, err = Swarm(text)
	default:
		if v.Kind() == reflect.Slice {
			return "a list of up to 1000 entries", false
		}
		return "further settings, indented below it", false
	}
	return want, err == nil
}

// decimal returns a whole number in digits alone, or nothing.
func decimal(text string) string {
	if n, err := Whole(text); err == nil {
		return n.String()
	}
	return ""
}

// locate gives each complaint of Validate, which starts with a field's path, the
// line that set the field or what encloses it.
func (f *scenarioFile) locate(err error) error {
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
