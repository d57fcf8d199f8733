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
	mode kadt.Mode
	hold time.Duration
	// public is the host's reachability, which counts from due on.
	public                    bool
	due                       kadt.Time
	serving, switched, paused bool
}

// NewModeSwitch returns a switch that is not serving yet.
func NewModeSwitch(now kadt.Time, mode kadt.Mode, hold time.Duration) *ModeSwitch {
	return &ModeSwitch{mode: mode, hold: hold, due: now}
}

// Serving reports whether the node is a server now.
func (m *ModeSwitch) Serving() bool { return m.serving }

func (m *ModeSwitch) wanted() bool {
	return !m.paused && (m.mode == kadt.ModeServer || (m.mode == kadt.ModeAuto && m.public))
}

// Step implements [kadt.Machine].
func (m *ModeSwitch) Step(now kadt.Time, ev kadt.Event, out []kadt.Command) []kadt.Command {
	switch {
	case ev.Kind == kadt.Reachability && ev.IsPublic() != m.public:
		m.public, m.due = ev.IsPublic(), now
		if m.switched && m.mode == kadt.ModeAuto {
			m.due = now.Add(m.hold)
		}
	case ev.Kind == kadt.SetMode:
		m.mode, m.due = ev.Mode, now
	case ev.Kind == kadt.Pause || ev.Kind == kadt.Resume:
		m.paused, m.due = ev.Kind == kadt.Pause, now
	}
	if m.wanted() != m.serving && now >= m.due {
		m.serving, m.switched = m.wanted(), true
		out = append(out, kadt.NewServe(m.serving))
	}
	return out
}

// Deadline implements [kadt.Machine].
func (m *ModeSwitch) Deadline() (kadt.Time, bool) {
	if m.wanted() == m.serving {
		return kadt.Never.Due()
	}
	return m.due.Due()
}
