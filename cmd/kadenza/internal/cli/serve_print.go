package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
)

// printConfig writes all that is in effect, as a file for --config that says where each setting has come from.
func (d *daemon) printConfig(m membership) error {
	d.mode = cmp.Or(d.mode, m.swarm.Mode.String())
	if d.bootstrap == nil {
		for _, info := range m.bootstrap.Peers {
			for _, addr := range info.Addrs {
				d.bootstrap = append(d.bootstrap, fmt.Sprintf("%s/p2p/%s", addr, info.ID))
			}
		}
	}
	root, tuned := &yaml.Node{Kind: yaml.MappingNode}, &yaml.Node{Kind: yaml.MappingNode}
	for key, value := range d.tuning.All {
		if key == "swarm.scope" {
			d.scope = value
		} else if flagFor[key] == "" {
			d.addSetting(tuned, strings.TrimPrefix(key, "config."), key, scalar(value))
		}
	}
	for _, f := range d.config.flags() {
		value := scalar(f.Value.String())
		if list, ok := f.Value.(pflag.SliceValue); ok {
			value = &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle}
			for _, text := range list.GetSlice() {
				value.Content = append(value.Content, scalar(text))
			}
		}
		if f.Name != "set" {
			d.addSetting(root, f.Name, f.Name, value)
		}
	}
	root.Content = append(root.Content, scalar("set"), tuned)
	out := yaml.NewEncoder(d.stdout)
	out.SetIndent(2)
	return errors.Join(out.Encode(root), out.Close())
}

func (d *daemon) addSetting(mapping *yaml.Node, key, name string, value *yaml.Node) {
	if s, given := d.config.given[name]; given {
		value.LineComment = "# from " + input.Printable(cmp.Or(s.Origin, "--"+name), false)
	} else if name == "listen" {
		value.LineComment = "# " + defaultListen
	}
	mapping.Content = append(mapping.Content, scalar(key), value)
}

func scalar(text string) *yaml.Node {
	node := &yaml.Node{Kind: yaml.ScalarNode, Value: text}
	if node.ShortTag() == "!!null" {
		node.Style = yaml.DoubleQuotedStyle
	}
	return node
}
