package core

import (
	"bytes"
	"slices"

	"github.com/kadenza-dht/kadenza/internal/replica/lifetime"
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
		switch task := p.task; task.Kind {
		case kadt.TaskGetValue:
			affected = task.Target.Preimage == key
		case kadt.TaskPutValue:
			unattended := p.returned || p.parent != nil
			affected = unattended && older(kadt.Item{Target: task.Target, Value: task.Value})
		case kadt.TaskPublish:
			affected = slices.ContainsFunc(task.Items, older)
		default:
		}
		if affected && !slices.Contains(p.superseded, key) {
			p.superseded = append(p.superseded, key)
		}
	}
}

func (r *request) superseded() bool {
	return r.putsValue() && slices.Contains(r.owner.superseded, r.message.Key)
}

// overtakes reports whether a PUT_VALUE could arrive before another value that is on
// its way to the same peer under the same key. Each request has a stream of its own.
func (c *Core) overtakes(r *request) bool {
	return r.putsValue() && slices.ContainsFunc(c.requests.puts, func(earlier *request) bool {
		sameRecord := earlier.remote == r.remote && earlier.message.Key == r.message.Key
		return sameRecord && !bytes.Equal(earlier.message.Record.Value, r.message.Record.Value)
	})
}

func (r *request) putsValue() bool { return r.message != nil && r.message.Type == kadt.PutValue }

// stampTTL makes a PUT_VALUE that passes on a copy state what is left of its life, now that it
// has waited for the budget. Messages are shared, so it copies them.
func (c *Core) stampTTL(cmd *kadt.Command) {
	m := cmd.Request
	if m == nil || m.Type != kadt.PutValue || m.Record.Received == 0 {
		return
	}
	cmd.Request = new(lifetime.Copy(m.Key, m.Record.Value, m.Record.Received))
	cmd.Request.Record.TTL = lifetime.Left(c.now, m.Record.Received, &c.params.Config)
}

// endPut readies the writes that may have waited for r.
func (c *Core) endPut(r *request) {
	rs := &c.requests
	rs.puts = slices.DeleteFunc(rs.puts, func(other *request) bool { return other == r })
	for later := rs.laterPuts.head; later != nil; {
		next := later.next
		if later.remote == r.remote {
			rs.ready.queues[later.priority].push(later)
		}
		later = next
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
