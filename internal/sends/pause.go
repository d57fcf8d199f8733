package sends

import (
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// pause is how far the machine has come in falling silent.
type pause uint8

const (
	running  pause = iota
	stopping       // it waits for the outcomes of what it has aborted
	stopped        // it has hung up
)

// stop aborts all that the driver has. What is still wanted goes out again after the pause.
func (m *Machine) stop() {
	m.pause = stopping
	for class := range classes {
		for _, r := range slices.Concat(m.timely[class].all(), m.overdue[class].all()) {
			m.cutShort(r)
		}
	}
	for i := range m.holds.open {
		m.abortHold(&m.holds.open[i])
	}
}

// hangUp waits until no dial is left that could still open a connection.
func (m *Machine) hangUp() {
	if m.pause == stopping && m.byID.Len() == 0 && len(m.holds.open) == 0 {
		m.pause, m.out = stopped, append(m.out, kadt.Command{Kind: kadt.HangUp})
	}
}

// Stopped reports whether the machine is paused, and has hung up.
func (m *Machine) Stopped() bool { return m.pause == stopped }
