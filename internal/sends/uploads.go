package sends

import (
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// minUpload is the size in bytes from which a request is paced.
	minUpload = 2 << 10
	// The window starts at firstWindow bytes, which take two seconds at 2 Mbit/s.
	firstWindow = 512 << 10
	minWindow   = 32 << 10
	maxWindow   = 64 << 20
	// windowMemory is how long an unused window is trusted. Links change.
	windowMemory = time.Minute
	// recordOverhead is about what a provider record takes besides its key and addresses.
	recordOverhead = 50
)

// uploadWindow bounds the bytes that are on their way. Uploads share our link, so
// all that start together end together, and on a slow link they would time out
// together. As in TCP, the window grows while they are quick and shrinks if not.
type uploadWindow struct {
	size, inFlight int
	lastUsed       kadt.Time
}

// uploadSize returns about how many bytes a send moves, or zero if they are too few
// to matter. A machine that expects a value in reply names it as the Record.
func uploadSize(cmd *kadt.Command) int {
	size := 0
	switch message := cmd.Request; {
	case cmd.Record != nil:
		size = len(cmd.Record.Value)
	case message != nil && message.Record != nil:
		size = len(message.Record.Value)
	case message != nil && len(message.Withdraws) > 0:
		size = len(message.Withdraws) * len(message.Key)
	case len(cmd.Batch) > 0:
		size = recordOverhead + len(message.Key)
		for _, p := range message.Providers {
			for _, addr := range p.Addrs() {
				size += len(addr.Raw())
			}
		}
		size *= len(cmd.Batch)
	}
	if size < minUpload {
		return 0
	}
	return size
}

// open reports whether another upload may begin. One always may if none is out.
func (w *uploadWindow) open(now kadt.Time) bool {
	if w.inFlight == 0 && (w.size == 0 || now.Sub(w.lastUsed) > windowMemory) {
		w.size = firstWindow
	}
	return w.inFlight < w.size
}

func (w *uploadWindow) begin(now kadt.Time, r *request) {
	if r.upload == 0 {
		return
	}
	r.paced = true
	w.inFlight += r.upload
	w.lastUsed = now
}

// delivered adapts the window to the time that an upload took.
func (w *uploadWindow) delivered(r *request, took time.Duration, cfg *kadt.Config) {
	switch {
	case !r.paced:
	case took > cfg.RequestTimeout/5:
		w.size = max(w.size-r.upload/2, minWindow)
	case 2*w.inFlight >= w.size: // an emptier window has not been put to the test
		w.size = min(w.size+r.upload, maxWindow)
	}
}

// stalled takes an overdue upload out of the window, so that a peer which has
// stopped reading holds up no other.
func (w *uploadWindow) stalled(now kadt.Time, r *request) {
	if r.paced {
		w.size = max(w.size-r.upload, minWindow)
		w.end(now, r)
	}
}

func (w *uploadWindow) end(now kadt.Time, r *request) {
	if r.paced {
		r.paced = false
		w.inFlight -= r.upload
		w.lastUsed = now
	}
}
