package cli

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
)

const envPrefix = "KADENZA_"

var (
	// sharedFlags name a node or its swarm. Other commands than serve take only these from a configuration.
	sharedFlags = []string{"data", "swarm", "scope", "swarm-key", "bootstrap", "difficulty"}
	// flagFor has the keys of --set that are a flag's by another name.
	flagFor = map[string]string{
		"swarm.protocol": "swarm", "swarm.scope": "scope", "swarm.difficulty": "difficulty",
		"config.one_hop": "one-hop", "config.announcement_lifetime": "provide-lifetime",
	}
	// notOurs matches the variables that the systemd unit has, and that Kubernetes makes for a service named kadenza.
	notOurs = regexp.MustCompile(`^KADENZA_FLAGS=|^\w*(_SERVICE_HOST=|_SERVICE_PORT[_=]|_PORT=\w+://|_PORT_\d+_(TCP|UDP))`)
)

// configuration is what the flags, the environment and a file say, of which the first counts.
// Its keys are the flags of serve, and those of --set.
type configuration struct {
	// known has the flags of serve.
	known *pflag.FlagSet
	// given is by a flag's name, or by the full name of a key of --set.
	given map[string]input.Setting
	// strays are the variables that look like ours and are none.
	strays []string
}

// configurable has a command take its flags from the environment and from --config too.
func (a *app) configurable(cmd *cobra.Command, known *pflag.FlagSet) {
	if !slices.ContainsFunc(sharedFlags, func(name string) bool { return cmd.Flags().Lookup(name) != nil }) {
		return
	}
	file := cmd.Flags().String("config", "", "take flags that are not given from this `FILE`, after KADENZA_… in the environment")
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		a.config = configuration{known: known, given: map[string]input.Setting{}}
		if err := a.config.gather(cmd.Flags(), cmp.Or(*file, os.Getenv(envPrefix+"CONFIG"))); err != nil {
			return usageError{err}
		}
		if err := a.config.fill(cmd.Flags()); err != nil {
			return usageError{err}
		}
		return a.config.locate(run(cmd, args))
	}
}

func (c *configuration) gather(flags *pflag.FlagSet, path string) error {
	var typed []input.Setting
	flags.Visit(func(f *pflag.Flag) {
		if list, _ := f.Value.(pflag.SliceValue); f.Name == "set" {
			typed = append(typed, settingOf("set", "--set", list.GetSlice()...))
		} else if flags == c.known || slices.Contains(sharedFlags, f.Name) {
			c.given[f.Name] = input.Setting{}
		}
	})
	if err := errors.Join(c.addLayer(typed, true), c.addLayer(c.environment(), false)); err != nil || path == "" {
		return err
	}
	file, err := os.Open(path)
	if err != nil {
		return fmt.Errorf("--config: %w", err)
	}
	defer func() { _ = file.Close() }()
	settings, err := input.Config(path, file)
	return cmp.Or(err, c.addLayer(settings, false))
}

func settingOf(key, origin string, texts ...string) input.Setting {
	s := input.Setting{Key: key, Origin: origin}
	for _, text := range texts {
		s.Values = append(s.Values, input.Value{Text: strings.TrimSpace(text), Origin: origin})
	}
	return s
}

func (c *configuration) environment() (settings []input.Setting) {
	for _, variable := range slices.Sorted(slices.Values(os.Environ())) {
		name, value, _ := strings.Cut(variable, "=")
		key, ours := strings.CutPrefix(name, envPrefix)
		if !ours || key == "CONFIG" || strings.TrimSpace(value) == "" || notOurs.MatchString(variable) {
			continue
		}
		if _, err := c.nameOf(key); err != nil {
			c.strays = append(c.strays, name)
		} else {
			settings = append(settings, settingOf(key, name, value))
		}
	}
	return settings
}

// addLayer takes what one source says, unless an earlier one has said it.
func (c *configuration) addLayer(settings []input.Setting, lastCounts bool) error {
	layer := map[string]input.Setting{}
	for len(settings) > 0 {
		s := settings[0]
		settings = settings[1:]
		name, err := c.nameOf(s.Key)
		if err != nil {
			return fmt.Errorf("%s: %w", s.Origin, err)
		}
		if first, twice := layer[name]; twice && !lastCounts {
			return fmt.Errorf("%s: %s is set already, at %s", s.Origin, name, first.Origin)
		}
		if name != "set" {
			layer[name] = s
			continue
		}
		for _, pair := range listed(s) {
			key, value, ok := strings.Cut(pair.Text, "=")
			if !ok {
				return fmt.Errorf("%s: %.80q: want KEY=VALUE, such as alpha=3", pair.Origin, pair.Text)
			}
			settings = append(settings, settingOf("set."+strings.TrimSpace(key), pair.Origin, value))
		}
	}
	maps.Copy(layer, c.given)
	c.given = layer
	return nil
}

// listed returns the values of a setting that takes several. One text may hold them all.
func listed(s input.Setting) (values []input.Value) {
	if s.IsList {
		return s.Values
	}
	for _, value := range s.Values {
		for text := range strings.FieldsFuncSeq(value.Text, func(r rune) bool { return r == ',' || r == '\n' }) {
			if strings.TrimSpace(text) != "" {
				values = append(values, input.Value{Text: strings.TrimSpace(text), Origin: value.Origin})
			}
		}
	}
	return values
}

// nameOf returns the name under which a key is given, however it is spelled.
func (c *configuration) nameOf(key string) (name string, _ error) {
	key, isTuning := strings.CutPrefix(strings.ToLower(key), "set.")
	var names []string
	for _, f := range c.flags() {
		if input.SameKey(f.Name, key) && !isTuning {
			return f.Name, nil
		}
		names = append(names, f.Name)
	}
	if full, err := input.TuningKey(key); err == nil {
		return cmp.Or(flagFor[full], full), nil
	}
	if isTuning {
		names = nil
	}
	for full := range new(input.Tuning).All {
		names = append(names, strings.TrimPrefix(full, "config."))
	}
	return "", fmt.Errorf("%.60q is no setting%s: `kadenza serve --print-config` lists them all", key, didYouMean(key, names))
}

// didYouMean borrows cobra's eye for typing errors.
func didYouMean(key string, names []string) string {
	all := &cobra.Command{SuggestionsMinimumDistance: 2}
	for _, name := range names {
		all.AddCommand(&cobra.Command{Use: name, Run: func(*cobra.Command, []string) {}})
	}
	if like := all.SuggestionsFor(key[:min(len(key), 60)]); len(like) > 0 && key != "" {
		return ", though " + like[0] + " is"
	}
	return ""
}

// flags returns those of serve that are settings.
func (c *configuration) flags() (all []*pflag.Flag) {
	c.known.VisitAll(func(f *pflag.Flag) {
		if !slices.Contains([]string{"help", "config", "print-config"}, f.Name) {
			all = append(all, f)
		}
	})
	return all
}

// fill sets the flags that have not been typed. They do not count as changed, so they conflict with no other.
func (c *configuration) fill(flags *pflag.FlagSet) error {
	for _, name := range slices.Sorted(maps.Keys(c.given)) {
		f, s := flags.Lookup(name), c.given[name]
		if f == nil || f.Changed || (flags != c.known && !slices.Contains(sharedFlags, name)) {
			continue
		}
		if err := setFlag(f, s); err != nil {
			return fmt.Errorf("%s: %w", s.Origin, err)
		}
	}
	return nil
}

func setFlag(f *pflag.Flag, s input.Setting) error {
	if list, ok := f.Value.(pflag.SliceValue); ok {
		var texts []string
		for _, value := range listed(s) {
			texts = append(texts, atHome(value.Text))
		}
		return list.Replace(texts)
	}
	text, err := theValue(f.Name, s)
	if err != nil {
		return err
	}
	if on, ok := input.Switch(text); ok && f.Value.Type() == "bool" {
		text = strconv.FormatBool(on)
	}
	var syntax *strconv.NumError
	switch err := f.Value.Set(atHome(text)); {
	case errors.As(err, &syntax):
		return fmt.Errorf("%s is %.60q: want %s", f.Name, text, map[bool]string{true: "true or false", false: "a number"}[f.Value.Type() == "bool"])
	case err != nil:
		return fmt.Errorf("%s: %w", f.Name, err)
	default:
		return nil
	}
}

// atHome does for ~ what a shell would have done on the command line.
func atHome(text string) string {
	home, err := os.UserHomeDir()
	if err != nil || !strings.HasPrefix(text+"/", "~/") {
		return text
	}
	return home + text[1:]
}

func theValue(name string, s input.Setting) (string, error) {
	if len(s.Values) != 1 {
		return "", fmt.Errorf("%s has %d values: want one", name, len(s.Values))
	}
	return s.Values[0].Text, nil
}

// has reports whether a flag has been given in any way.
func (c *configuration) has(name string) bool {
	_, given := c.given[name]
	return given
}

// tune applies the keys of --set, and refuses what they come to if it is not valid.
func (c *configuration) tune(t *input.Tuning) error {
	for _, name := range slices.Sorted(maps.Keys(c.given)) {
		if !strings.Contains(name, ".") {
			continue
		}
		text, err := theValue(name, c.given[name])
		if err == nil {
			err = t.Set(name, text)
		}
		if err != nil {
			return usagef("%s: %w", c.given[name].Origin, err)
		}
	}
	invalid := errors.Join(t.Swarm.Validate(), t.Config.Validate())
	if invalid == nil {
		return nil
	}
	var complaints []error
	for line := range strings.SplitSeq(invalid.Error(), "\n") {
		complaint := input.Spelled(line)
		// It is about the first key that it names and that has been given.
		for _, word := range regexp.MustCompile(`[a-z_.]+`).FindAllString(complaint, -1) {
			if name, _ := c.nameOf("set." + word); c.given[name].Origin != "" {
				complaint = c.given[name].Origin + ": " + complaint
				break
			}
		}
		complaints = append(complaints, errors.New(complaint))
	}
	return usageError{errors.Join(complaints...)}
}

// locate gives an error that begins with a flag the place where that was set.
func (c *configuration) locate(err error) error {
	if err == nil {
		return nil
	}
	s := c.given[strings.TrimPrefix(regexp.MustCompile(`^--[a-z-]+`).FindString(err.Error()), "--")]
	origin, longest := s.Origin, 0
	for _, value := range s.Values {
		if len(value.Text) > longest && strings.Contains(err.Error(), value.Text) {
			origin, longest = value.Origin, len(value.Text)
		}
	}
	if origin == "" {
		return err
	}
	return fmt.Errorf("%s: %w", origin, err)
}
