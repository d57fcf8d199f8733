// Package workers shares out batches of small jobs among goroutines, thousands of batches a second.
//
// Waking a goroutine takes about as long as a batch, so a helper spins for a while before it sleeps.
package workers

import (
	"runtime"
	"sync/atomic"
)

// patience is how often a helper looks for a new batch before it sleeps.
const patience = 2000

// Pool is the caller's goroutine, which is worker 0, and some helpers.
type Pool struct {
	current atomic.Pointer[batch]
	wake    chan struct{}
}

type batch struct {
	do   func(worker, job int)
	jobs int64
	// taken and done count jobs. cause is the first panic of one.
	taken, done atomic.Int64
	cause       atomic.Pointer[panicked]
}

type panicked struct{ value any }

// New starts the helpers of a pool of some workers.
func New(workers int) *Pool {
	p := &Pool{wake: make(chan struct{}, workers-1)}
	for worker := 1; worker < workers; worker++ {
		go p.help(worker)
	}
	return p
}

// Close lets the helpers go.
func (p *Pool) Close() { close(p.wake) }

// Run calls do for each job below jobs, and returns when all are done. A job's panic is the caller's.
func (p *Pool) Run(jobs int, do func(worker, job int)) {
	b := &batch{do: do, jobs: int64(jobs)}
	p.current.Store(b)
	for range cap(p.wake) - len(p.wake) {
		p.wake <- struct{}{}
	}
	b.work(0)
	for spins := 1; b.done.Load() < b.jobs; spins++ {
		if spins%patience == 0 {
			runtime.Gosched()
		}
	}
	if cause := b.cause.Load(); cause != nil {
		panic(cause.value)
	}
}

func (p *Pool) help(worker int) {
	var last *batch
	for range p.wake {
		for idle := 0; idle < patience; idle++ {
			if b := p.current.Load(); b != last {
				b.work(worker)
				last, idle = b, 0
			} else {
				runtime.Gosched()
			}
		}
	}
}

func (b *batch) work(worker int) {
	for job := b.taken.Add(1) - 1; job < b.jobs; job = b.taken.Add(1) - 1 {
		b.try(worker, int(job))
	}
}

func (b *batch) try(worker, job int) {
	defer func() {
		if cause := recover(); cause != nil {
			b.cause.CompareAndSwap(nil, &panicked{cause})
		}
		b.done.Add(1)
	}()
	b.do(worker, job)
}
