package query

import (
	"fmt"
	"strings"

	"github.com/kadenza-dht/kadenza/kadt"
)

// reasons counts failures, and keeps the first few for an error message.
type reasons struct {
	first [3]struct {
		peer   *kadt.Peer
		cause  kadt.Cause
		detail string
	}
	count int
}

func (r *reasons) add(ev *kadt.Event) {
	if r.count < len(r.first) {
		f := &r.first[r.count]
		f.peer, f.cause, f.detail = ev.Peer, ev.Cause, ev.Detail
	}
	r.count++
}

// explain returns err with the failures added to its text.
func (r *reasons) explain(err error) error {
	if r.count == 0 {
		return err
	}
	var lines []string
	for _, f := range r.first[:min(r.count, len(r.first))] {
		lines = append(lines, fmt.Sprintf("%s: %s", f.peer, kadt.Event{Cause: f.cause, Detail: f.detail}.Failure()))
	}
	if more := r.count - len(r.first); more > 0 {
		lines = append(lines, fmt.Sprintf("and %d more", more))
	}
	return fmt.Errorf("%w: %s", err, strings.Join(lines, "; "))
}
