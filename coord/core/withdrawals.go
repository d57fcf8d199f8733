package core

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Each operation gets a stamp when it arrives, so stamps have the order in which the core has seen announcements
// and withdrawals. Servers that know stamps keep that order. For the sake of the others, an announcement that has not
// gone out when its key is withdrawn never does.

func (c *Core) nextStamp() uint64 {
	c.lastStamp = max(c.lastStamp+1, uint64(c.now))
	return c.lastStamp
}

// inherit gives the part of a batch the stamp of the whole, and shares the keys that it has lost since. A withdrawal in the
// background brings its own.
func (p *process) inherit(parent *process) {
	if parent.Task != nil {
		p.stamp, p.Withdrawn = parent.stamp, parent.Withdrawn
	} else if p.Task.Kind == kadt.TaskWithdraw {
		p.stamp = p.Task.Stamp
	}
}

func (c *Core) followWithdrawals(ev *kadt.Event) {
	if ev.Page == nil {
		return
	}
	if ev.Kind == kadt.Withdrawn {
		c.stopAnnouncing(ev.Page.Items)
	}
	c.feed(&c.upkeep[withdrawing], ev)
}

// stopAnnouncing takes sorted items out of all that is under way.
func (c *Core) stopAnnouncing(items []kadt.Item) {
	c.feed(&c.upkeep[sweep], &kadt.Event{Kind: kadt.Withdrawn})
	for _, p := range c.operations.all() {
		announced := p.Task.Items
		switch p.Task.Kind {
		case kadt.TaskProvide:
			announced = []kadt.Item{{Target: p.Task.Target}}
		case kadt.TaskProvideMany, kadt.TaskPublish:
		default:
			continue
		}
		few, many := items, announced
		if len(few) > len(many) {
			few, many = many, few
		}
		for i := range few {
			target := few[i].Target
			_, found := slices.BinarySearchFunc(many, target.Key, func(item kadt.Item, key kadt.Key) int { return item.Target.Key.Compare(key) })
			if found && p.Withdrawn == nil {
				p.Withdrawn = map[string]bool{}
			}
			if found {
				p.Withdrawn[target.Preimage] = true
			}
		}
	}
}

// discountWithdrawn marks the items of a result as pending that have been taken out of its batches.
func (p *process) discountWithdrawn(result *kadt.Result) {
	for i := 0; i < len(result.Items) && p.Withdrawn != nil; i++ {
		if item := &result.Items[i]; item.Value == nil && p.Withdrawn[item.Target.Preimage] {
			item.Pending, item.Marks = true, nil
		}
	}
}

// takeOver has upkeep go on with what is left of a caller's withdrawal.
func (c *Core) takeOver(task *kadt.Task, result *kadt.Result) {
	if task.Kind == kadt.TaskWithdraw && task.Job != 0 {
		c.upkeep[withdrawing].Post(kadt.NewFinished(task, result, true))
	}
}
