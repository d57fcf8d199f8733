package input

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// maxSettings bounds a file of settings, in bytes.
const maxSettings = 1 << 20

var errEmpty = errors.New("it is empty")

// settingsFile fills in a struct from YAML or JSON, and remembers which line set which field.
type settingsFile struct {
	name  string
	lines map[string]int
}

var (
	jsonString = regexp.MustCompile(`"(?:[^"\\\n]|\\.)*"`)
	// fenceLine stands around what has been copied from Markdown.
	fenceLine = regexp.MustCompile("(?m)^(```|~~~)\\w* *$")
)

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

// text undoes what editors do to a file.
func (f *settingsFile) text(r io.Reader) ([]byte, error) {
	text, err := io.ReadAll(io.LimitReader(Decoded(r), maxSettings+1))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.name, err)
	} else if len(text) > maxSettings {
		return nil, fmt.Errorf("%s: it is over the limit of %d bytes", f.name, maxSettings)
	}
	text = []byte(strings.NewReplacer("\u00a0", " ", "\x1a", "", "\ufeff", "", "\r\n", "\n", "\r", "\n").Replace(string(text)))
	text = fenceLine.ReplaceAll(text, nil)
	if bare, _ := io.ReadAll(WithoutComments(bytes.NewReader(text))); bytes.HasPrefix(bytes.TrimSpace(bare), []byte("{")) {
		text = asYAML(bytes.ReplaceAll(bare, []byte("\t"), []byte(" "))) // JSON may be indented with tabs
	}
	return text, nil
}

// parse returns a mapping. example is a setting for its errors.
func (f *settingsFile) parse(text []byte, example string) (*yaml.Node, error) {
	var document, second yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	err := decoder.Decode(&document)
	if errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%s: %w: want settings such as %q", f.name, errEmpty, example)
	} else if err == nil {
		err = decoder.Decode(&second)
		if err == nil && second.Content[0].Tag != "!!null" {
			return nil, f.at(second.Line, errors.New("a second document starts here: want one in a file"))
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
		return nil, f.at(root.Line, fmt.Errorf("want settings such as %q", example))
	}
	return document.Content[0], nil
}

func (f *settingsFile) at(line int, err error) error {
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

func (f *settingsFile) fill(v reflect.Value, node *yaml.Node, path string) error {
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

func (f *settingsFile) fillFields(v reflect.Value, node *yaml.Node, path string) error {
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
		*p, ok = Switch(text)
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
