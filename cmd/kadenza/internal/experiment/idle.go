package experiment

import (
	"fmt"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/sim"
)

// IdleSettings says in sentences which settings of a scenario will do nothing.
func IdleSettings(s *sim.Scenario) (notes []string) {
	for _, fault := range s.Faults {
		if fault.At >= s.Duration {
			notes = append(notes, fmt.Sprintf("The %s at %v never happens: the run ends at %v.", fault.Kind, fault.At, s.Duration))
		}
	}
	if s.Attack.Kind == "" && s.Attack != (sim.Attack{}) {
		notes = append(notes, "The attack's keys do nothing without attack.kind.")
	}
	if (s.Attack.Kind == sim.Censor || s.Attack.Kind == sim.Flood) && s.Records > 0 && s.Records != s.Attack.Keys {
		notes = append(notes, fmt.Sprintf("attack.keys is %d and records is %d: only the first %d are both published and attacked.", s.Attack.Keys, s.Records, min(s.Attack.Keys, s.Records)))
	}
	inbound := func(c kadt.Config) [5]int {
		return [...]int{c.MaxStreams, c.MaxStreamsPerPeer, c.MaxRequests, c.MaxRequestsPerPeer, int(c.StreamIdleTimeout)}
	}
	if inbound(s.Config) != inbound(kadt.DefaultConfig()) {
		notes = append(notes, "The simulator has no streams, so the limits on streams and inbound requests do nothing.")
	}
	return notes
}

// Twins names the first two variants whose runs were the same, step by step, if there are any.
func (s *Summary) Twins() (first, second string, found bool) {
	seen := map[uint64]string{}
	for i, t := range s.Totals {
		if name, ok := seen[t.traces]; ok && t.traces != 0 {
			return name, s.Variants[i].Name, true
		}
		seen[t.traces] = s.Variants[i].Name
	}
	return "", "", false
}
