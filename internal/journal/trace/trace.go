// Package trace lets the command follow a node's calls step by step, to draw them.
package trace

import (
	"context"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Follower is told of each event or command of one call. The actor waits for it.
type Follower = func(at time.Duration, ev *kadt.Event, cmd *kadt.Command)

type beginKey struct{}

// NewContext returns a context under which each call has a follower from begin.
func NewContext(ctx context.Context, begin func() Follower) context.Context {
	return context.WithValue(ctx, beginKey{}, begin)
}

// Begin returns the follower of a new call, or nil unless ctx is from [NewContext].
func Begin(ctx context.Context) Follower {
	if begin, ok := ctx.Value(beginKey{}).(func() Follower); ok {
		return begin()
	}
	return nil
}
