package report

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/experiment"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/sim"
)

// addOrigin says what was simulated, and how to do it again.
func (p *Page) addOrigin(e *experiment.Experiment) {
	p.Facts = append(p.Facts, fact{"Scenario", e.Brief})
	for _, axis := range e.Vary {
		p.Facts = append(p.Facts, fact{"Varied", axis.Key + " = " + strings.Join(axis.Values, ", ")})
	}
	p.addByVariant("World", e, describeWorld)
	p.addByVariant("Attack", e, describeAttack)
	p.addByVariant("Faults", e, describeFaults)
	p.Facts = append(p.Facts, fact{"Version", e.Version}, fact{"To repeat it", e.Command})
	var indented bytes.Buffer
	_ = json.Indent(&indented, e.Settings, "", "  ")
	p.Settings, p.origin = indented.String(), fmt.Sprintf("Kadenza %s. To repeat it: %s\n%s", e.Version, e.Command, e.Settings)
}

// addByVariant adds a description, or that of the first variant and the last if they differ.
func (p *Page) addByVariant(name string, e *experiment.Experiment, describe func(*sim.Scenario) string) {
	first := describe(&e.Variants[0].Scenario)
	for _, v := range slices.Backward(e.Variants) {
		if other := describe(&v.Scenario); other != first {
			none := map[bool]string{true: "None."}
			p.Facts = append(p.Facts, fact{name, fmt.Sprintf("With %s: %s%s\nWith %s: %s%s", e.Variants[0].Name, first, none[first == ""], v.Name, other, none[other == ""])})
			return
		}
	}
	if first != "" {
		p.Facts = append(p.Facts, fact{name, first})
	}
}

func share100(share float64) string { return fmt.Sprintf("%.3g%%", 100*share) }

func describeWorld(s *sim.Scenario) string {
	text := fmt.Sprintf("%s for %v.", words.Count(s.Nodes, "server"), s.Duration)
	if s.Classic > 0 {
		text += fmt.Sprintf(" %s of them keep their tables as go-libp2p-kad-dht does, and the others make the calls.", share100(s.Classic))
	}
	if s.Turnover > 0 {
		text += fmt.Sprintf(" %s are replaced each hour.", share100(s.Turnover))
	}
	if s.NoUpkeep {
		text += " Their tables have no upkeep."
	}
	return text
}

func describeAttack(s *sim.Scenario) (text string) {
	a := s.Attack
	place := map[bool]string{true: "spread over the region that should hold k servers", false: "closer than any honest server"}[a.Spread]
	around := fmt.Sprintf("%s around each of %s, %s", words.Count(a.Identities, "fake peer"), words.Count(a.Keys, "key"), place)
	switch a.Kind {
	case sim.Censor:
		text = "A censor has " + around + "."
	case sim.Eclipse:
		text = fmt.Sprintf("Each node that starts is called by %s from %s, before it reaches its bootstrap peers.", words.Count(a.Identities, "fake peer"), words.Count(a.Subnets, "subnet"))
	case sim.Misroute:
		text = share100(a.Share) + " of the servers are hostile."
	case sim.Flood:
		text = fmt.Sprintf("%s of the servers fill the caches of all who ask them with %s, and as many that do not exist.", share100(a.Share), around)
	default:
		return ""
	}
	text += " Attackers name only each other, confirm every write and keep none."
	if a.FalseProviders > 0 {
		text += fmt.Sprintf(" Each returns %s.", words.Count(a.FalseProviders, "false provider"))
	}
	return fmt.Sprintf("%s The region defence is %s, and a lookup has %s.", text, map[bool]string{true: "on", false: "off"}[s.Config.RegionDefence], words.Count(s.Config.Paths, "path"))
}

func describeFaults(s *sim.Scenario) string {
	var all []string
	for _, f := range s.Faults {
		what, lasts := describeFault(f)
		all = append(all, fmt.Sprintf("At %v%s: %s.", f.At, lasts, what))
	}
	return strings.Join(all, " ")
}

// describeFault returns what a fault does, and for how long if it ends.
func describeFault(f sim.Fault) (what, lasts string) {
	what, whom := f.Kind+" of", "nodes"
	switch f.Kind {
	case sim.Grow:
		what, whom = "growth by", "servers"
	case sim.ClockLeap, sim.SlowDisk:
		what = fmt.Sprintf("%s by %v of", f.Kind, f.By)
	}
	if f.Bootstrap {
		whom = "bootstrap servers"
	}
	if f.For > 0 {
		lasts = fmt.Sprint(", for ", f.For)
	}
	return fmt.Sprintf("%s %s of the %s", what, share100(f.Share), whom), lasts
}
