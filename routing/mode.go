package routing

import (
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// ModeSwitch says when to serve (the specification's "Client and Server Mode").
// In [kadt.ModeAuto] it follows the host's
// reachability: at once the first time, and after that only when the new state
// has held for a while, since every change ripples through other tables.
type ModeSwitch struct {
	auto bool
	hold time.Duration
	// wanted is what the mode or the reachability asks for, from due on.
	serving, wanted, switched bool
	due                       kadt.Time
}

// NewModeSwitch returns a switch that is not serving yet.
func NewModeSwitch(now kadt.Time, mode kadt.Mode, hold time.Duration) *ModeSwitch {
	return &ModeSwitch{auto: mode == kadt.ModeAuto, hold: hold, wanted: mode == kadt.ModeServer, due: now}
}

// Serving reports whether the node is a server now.
func (m *ModeSwitch) Serving() bool { return m.serving }

// Step implements [kadt.Machine].
func (m *ModeSwitch) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	if ev.Kind == kadt.Reachability && m.auto && ev.IsPublic() != m.wanted {
		m.wanted, m.due = ev.IsPublic(), now
		if m.switched {
			m.due = now.Add(m.hold)
		}
	}
	if m.wanted != m.serving && now >= m.due {
		m.serving, m.switched = m.wanted, true
		out = append(out, kadt.NewServe(m.serving))
	}
	return out
}

// Deadline implements [kadt.Machine].
func (m *ModeSwitch) Deadline() (kadt.Time, bool) {
	if m.wanted == m.serving {
		return kadt.Never.Due()
	}
	return m.due.Due()
}
