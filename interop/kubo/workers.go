package kubo

import (
	"context"
	"sync"
	"time"
)

// workers are goroutines that end together.
type workers struct {
	life    context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
}

func newWorkers() *workers {
	w := &workers{}
	w.life, w.stop = context.WithCancel(context.Background())
	return w
}

func (w *workers) run(work func(context.Context)) { w.running.Go(func() { work(w.life) }) }

func (w *workers) close() {
	w.stop()
	w.running.Wait()
}

// report logs an error that no caller will see, unless the stop is its cause.
func report(ctx context.Context, what string, err error) {
	if err != nil && ctx.Err() == nil {
		logger().Error(what, "error", err)
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

// signal leaves a token in a channel that has room for one.
func signal(tokens chan struct{}) {
	select {
	case tokens <- struct{}{}:
	default:
	}
}
