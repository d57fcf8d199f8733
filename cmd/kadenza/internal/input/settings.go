package input

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// settingsOf returns the fields of a struct that a scenario file has keys for.
func settingsOf(t reflect.Type) []reflect.StructField {
	return slices.DeleteFunc(reflect.VisibleFields(t), func(f reflect.StructField) bool {
		return f.Anonymous || slices.Contains([]string{"Validators", "Journal", "JournalNode", "Progress", "Cores", "Mode"}, f.Name)
	})
}

func fieldOf(v reflect.Value, key string) (reflect.StructField, bool) {
	fields := settingsOf(v.Type())
	i := slices.IndexFunc(fields, func(f reflect.StructField) bool { return plain(f.Name) == plain(key) })
	if i < 0 {
		return reflect.StructField{}, false
	}
	return fields[i], true
}

// Set changes one key of a scenario, and returns its full name. A key is a path such as attack.spread or
// faults[0].at. One of config, attack or swarm may stand alone. The value is as in a file.
func Set(s *sim.Scenario, key, value string) (string, error) {
	// Other scenarios may share the lists.
	s.Faults, s.Regions = slices.Clone(s.Faults), slices.Clone(s.Regions)
	for i := range s.Regions {
		s.Regions[i].RoundTrips = slices.Clone(s.Regions[i].RoundTrips)
	}
	v, path, err := find(reflect.ValueOf(s).Elem(), key)
	if err != nil {
		return "", err
	}
	node := &yaml.Node{Kind: yaml.ScalarNode, Value: value}
	if v.Kind() != reflect.String && strings.ContainsAny(value, "[{") {
		if err := yaml.Unmarshal([]byte(value), node); err != nil {
			return "", fmt.Errorf("%s: %w", spelled(path), err)
		}
		node = node.Content[0]
	}
	return spelled(path), (&settingsFile{lines: map[string]int{}}).fill(v, node, path)
}

func find(root reflect.Value, key string) (v reflect.Value, path string, _ error) {
	steps := strings.FieldsFunc(key, func(r rune) bool { return strings.ContainsRune(".[]", r) })
	if len(steps) == 0 {
		return v, "", errors.New("the key is missing")
	}
	for _, section := range []string{"Swarm", "Attack", "Config"} {
		if _, atTop := fieldOf(root, steps[0]); atTop || !root.FieldByName(section).IsValid() {
			continue
		}
		if _, within := fieldOf(root.FieldByName(section), steps[0]); within {
			steps = slices.Insert(steps, 0, section)
		}
	}
	v = root
	for _, step := range steps {
		switch v.Kind() {
		case reflect.Struct:
			field, ok := fieldOf(v, step)
			if !ok {
				return v, "", noSetting(step, v, path, "config's keys (such as alpha)")
			}
			v, path = v.FieldByIndex(field.Index), strings.TrimPrefix(path+"."+field.Name, ".")
		case reflect.Slice:
			i, err := strconv.Atoi(step)
			if err != nil || i < 0 || i >= v.Len() {
				return v, "", fmt.Errorf("%s has no entry %.20q: it has %s", spelled(path), step, words.Count(v.Len(), "entry")+", numbered from 0")
			}
			v, path = v.Index(i), fmt.Sprintf("%s[%d]", path, i)
		default:
			return v, "", fmt.Errorf("%s has no keys below it", spelled(path))
		}
	}
	return v, path, nil
}

// noSetting lists the keys of v, and at the top what else there is.
func noSetting(key string, v reflect.Value, path, besides string) error {
	var names []string
	for _, field := range settingsOf(v.Type()) {
		names = append(names, spelled(field.Name))
	}
	slices.Sort(names)
	if path == "" {
		names = slices.Insert(names, 0, besides)
	}
	return fmt.Errorf("%.60q is no setting here: want one of %s", key, strings.Join(names, ", "))
}

// Explain returns the complaints of a scenario's Validate with the keys spelled as in a file.
func Explain(err error) error {
	return errors.New(regexp.MustCompile(`(?m)^\S+`).ReplaceAllStringFunc(err.Error(), spelled))
}

// Encode returns all of a scenario, as a file that [Scenario] reads.
func Encode(s sim.Scenario) json.RawMessage { return json.RawMessage(encode(reflect.ValueOf(s))) }

func encode(v reflect.Value) string {
	var parts []string
	switch v.Kind() {
	case reflect.Struct:
		for _, field := range settingsOf(v.Type()) {
			parts = append(parts, fmt.Sprintf("%q:%s", spelled(field.Name), encode(v.FieldByIndex(field.Index))))
		}
		return "{" + strings.Join(parts, ",") + "}"
	case reflect.Slice:
		for i := range v.Len() {
			parts = append(parts, encode(v.Index(i)))
		}
		return "[" + strings.Join(parts, ",") + "]"
	default:
	}
	value := v.Interface()
	switch typed := value.(type) {
	case time.Duration:
		value = typed.String()
	case kadt.Scope:
		value = map[kadt.Scope]string{kadt.ScopeAny: "any", kadt.ScopePublic: "public", kadt.ScopeLocal: "local"}[typed]
	}
	text, err := json.Marshal(value)
	if err != nil {
		return strconv.Quote(fmt.Sprint(value)) // NaN, which Validate refuses
	}
	return string(text)
}

// Brief says all of a scenario in a line: the built-in one that is most like it, and each key that differs.
func Brief(s sim.Scenario) (brief string) {
	for _, builtIn := range sim.Scenarios() {
		text := builtIn.Name
		builtIn.Seed = s.Seed
		if changed := differences(reflect.ValueOf(s), reflect.ValueOf(builtIn), ""); changed != nil {
			text += " with " + strings.Join(changed, " ")
		}
		if builtIn.Name == s.Name {
			return text
		} else if brief == "" || len(text) < len(brief) {
			brief = text
		}
	}
	return brief
}

func differences(v, from reflect.Value, path string) (all []string) {
	if v.Kind() != reflect.Struct {
		if text := encode(v); text != encode(from) {
			all = append(all, path[1:]+"="+strings.Trim(text, `"`))
		}
		return all
	}
	for _, field := range settingsOf(v.Type()) {
		all = append(all, differences(v.FieldByIndex(field.Index), from.FieldByIndex(field.Index), path+"."+spelled(field.Name))...)
	}
	return all
}
