package world

import (
	"maps"
	"slices"
	"time"
)

// Shrink returns a simpler plan that still fails. It tries so many plans at most.
//
// A library would shrink the random bits behind a plan, and any change of those draws another
// world. A plan's steps stand by themselves, so they can be left out one by one.
func Shrink(p Plan, tries int, fails func(Plan) bool) Plan {
	simplify := func(change func(*Plan)) bool {
		simpler := p
		simpler.Steps, simpler.Traits = slices.Clone(p.Steps), maps.Clone(p.Traits)
		change(&simpler)
		tries--
		if tries < 0 || !fails(simpler) {
			return false
		}
		p = simpler
		return true
	}
	for size := max(len(p.Steps)/2, 1); size > 0; size /= 2 {
		for end := len(p.Steps); end > 0; end -= size {
			simplify(func(p *Plan) { p.Steps = withoutSteps(p.Steps, max(end-size, 0), end) })
		}
	}
	for _, trait := range slices.Sorted(maps.Keys(p.Traits)) {
		simplify(func(p *Plan) { delete(p.Traits, trait) })
	}
	for p.Servers > max(p.Bootstrappers, 1) {
		if !simplify(func(p *Plan) { p.Servers = max(p.Servers*2/3, p.Bootstrappers, 1) }) {
			break
		}
	}
	simplify(func(p *Plan) { p.Connections = 0 })
	for i := len(p.Steps) - 1; i >= 0; i-- {
		if simplify(func(p *Plan) { p.Steps = slices.Delete(p.Steps, i, i+1) }) {
			continue
		}
		if p.Steps[i].Callers > 1 {
			simplify(func(p *Plan) { p.Steps[i].Callers = 1 })
		}
		if p.Steps[i].After > 10*time.Second {
			simplify(func(p *Plan) { p.Steps[i].After = 10 * time.Second })
		}
	}
	return p
}

// withoutSteps leaves the later steps at their times.
func withoutSteps(steps []Step, from, to int) []Step {
	for i := from; i < to && to < len(steps); i++ {
		steps[to].After += steps[i].After
	}
	return slices.Delete(steps, from, to)
}
