package sim

import (
	"strings"
	"time"

	"github.com/kadenza-dht/kadenza/internal/replica"
	"github.com/kadenza-dht/kadenza/kadt"
)

// burstGap is the pause that ends a burst of single requests.
const burstGap = 10 * time.Second

// chores sorts the requests that are no call's into traces.
type chores struct {
	traces []Trace
	// current finds the trace of a task, or the latest burst of a purpose.
	current map[choreKey]int
	sends   map[kadt.RequestID]exchangeIndex
}

type choreKey struct {
	task    *kadt.Task
	purpose string
}

// purposeOf says in a manual's words what a send is for. Another version's journal does not tell.
func purposeOf(cmd *kadt.Command) string {
	var tag string
	if cmd.Task != nil {
		tag = cmd.Task.Tag.Purpose
	} else if cmd.Request != nil {
		tag = cmd.Request.Tag.Purpose
	}
	switch {
	case tag == "sweep", tag == "patrol", tag == "spot check":
		return "republishing"
	case tag == "bootstrap", tag == "lost", tag == "" && cmd.Task != nil:
		return "joining"
	case tag == "probe", tag == "recheck", tag == "witness", cmd.DialBack:
		return "probing"
	case strings.HasPrefix(tag, "hand-on"), tag == replica.ForCheck, tag == replica.ForWrite: // any other write has a task
		return "handing on"
	case tag == "withdrawal":
		return "withdrawing"
	case tag == "look":
		return "refresh"
	case tag == "":
		return "upkeep"
	default:
		return tag
	}
}

func (c *chores) sent(at time.Duration, cmd *kadt.Command) {
	if c.current == nil {
		c.current, c.sends = map[choreKey]int{}, map[kadt.RequestID]exchangeIndex{}
	}
	key := choreKey{cmd.Task, purposeOf(cmd)}
	i, known := c.current[key]
	if !known || (key.task == nil && at > c.traces[i].Began+c.traces[i].Latency+burstGap) {
		t := Trace{Purpose: key.purpose, Began: at, Returned: true, ResultUnknown: true}
		if key.task != nil {
			t.Kind, t.Target = key.task.Kind, key.task.Target
		}
		i, c.traces = len(c.traces), append(c.traces, t)
		c.current[key] = i
	}
	t := &c.traces[i]
	c.sends[cmd.ID], t.Latency = exchangeIndex{i, t.sent(at, cmd)}, at-t.Began
}

func (c *chores) settle(at time.Duration, ev *kadt.Event) {
	if where, ok := c.sends[ev.ID]; ok {
		delete(c.sends, ev.ID)
		t := &c.traces[where.trace]
		t.Latency = at - t.Began
		t.Exchanges[where.exchange].settle(t.Latency, ev)
	}
}

func (c *chores) numberedAfter(calls []Trace) []Trace {
	var last kadt.OpID
	for i := range calls {
		last = max(last, calls[i].Op)
	}
	for i := range c.traces {
		c.traces[i].Op = last + 1 + kadt.OpID(i)
	}
	return c.traces
}
