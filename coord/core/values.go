package core

import (
	"bytes"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// supersede keeps the operations that are under way from sending an older value
// after the caller has written a new one. Where the validator ranks nothing, the last
// to arrive stays. A write that its caller still waits for is concurrent, and goes on.
func (c *Core) supersede(put *kadt.Task) {
	key := put.Target.Preimage
	older := func(item kadt.Item) bool { return item.Target.Preimage == key && !bytes.Equal(item.Value, put.Value) }
	for _, p := range slices.Concat([]*process(c.operations.timers), c.operations.waiting) {
		var affected bool
		switch task := p.Task; task.Kind {
		case kadt.TaskGetValue:
			affected = task.Target.Preimage == key
		case kadt.TaskPutValue:
			unattended := !p.Awaited || p.parent != nil
			affected = unattended && older(kadt.Item{Target: task.Target, Value: task.Value})
		case kadt.TaskPublish:
			affected = slices.ContainsFunc(task.Items, older)
		default:
		}
		if affected && !slices.Contains(p.Superseded, key) {
			p.Superseded = append(p.Superseded, key)
		}
	}
}

// judgement is a Judge command of upkeep, or of an operation that it has started. All of
// those have the number zero, so the driver gets them one at a time.
type judgement struct {
	owner   *process
	command kadt.Command
}

func (c *Core) judgeForUpkeep(p *process, cmd kadt.Command) {
	ops := &c.operations
	ops.judgements = append(ops.judgements, judgement{p, cmd})
	if len(ops.judgements) == 1 {
		c.out = append(c.out, cmd)
	}
}

// judged hands a verdict to the operation that asked for it.
func (c *Core) judged(ev *kadt.Event) {
	ops := &c.operations
	p := ops.byID[ev.Op]
	if ev.Op == 0 && len(ops.judgements) > 0 {
		p = ops.judgements[0].owner
		ops.judgements = slices.Delete(ops.judgements, 0, 1)
		if len(ops.judgements) > 0 {
			c.out = append(c.out, ops.judgements[0].command)
		}
	}
	if p != nil && p.machine != nil {
		c.feed(p, &kadt.Event{Kind: kadt.Judged, Verdict: ev.Verdict})
	}
}
