package crawl

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
)

var errEndless = errors.New("it has over a million peers, which some servers may be making up")

// drive runs one operation to its end. Its time stands still and no request is overdue, so it
// waits for every server however slow the pace is.
func (c *crawler) drive(ctx context.Context, task *kadt.Task) *kadt.Result {
	machine := query.New(0, task, query.Setting{
		Self: kadt.KeyOf(string(c.adapter.Host().ID())), Swarm: &c.swarm, Config: &c.cfg,
		Seeds: c.nearestSeeds(task.Target.Key), Size: c.size, Salt: rand.Uint64(),
	})
	ctx, cancel := context.WithCancelCause(ctx)
	var sends sync.WaitGroup
	defer sends.Wait()
	defer cancel(nil)

	outcomes := make(chan kadt.Event)
	for ev := (kadt.Event{Kind: kadt.Start}); ; {
		for _, cmd := range machine.Step(0, ev, nil) {
			if cmd.Kind == kadt.Done {
				return cmd.Result
			}
			sends.Go(func() {
				outcome := c.ask(ctx, cmd, cancel)
				select {
				case outcomes <- outcome:
				case <-ctx.Done():
				}
			})
		}
		select {
		case ev = <-outcomes:
		case <-ctx.Done():
			return &kadt.Result{Err: context.Cause(ctx)}
		}
	}
}

// ask sends one request when its turn has come.
func (c *crawler) ask(ctx context.Context, cmd kadt.Command, giveUp context.CancelCauseFunc) kadt.Event {
	// Limiter.Wait would give up early if ctx has a deadline.
	turn := c.pace.Reserve()
	timer := time.NewTimer(turn.Delay())
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
		turn.Cancel()
		return kadt.Event{}
	}

	timed, cancel := context.WithTimeout(ctx, c.cfg.RequestTimeout)
	defer cancel()
	start := time.Now()
	ev := c.adapter.Send(timed, cmd)
	server := Server{Peer: cmd.Peer, Took: time.Since(start)}
	c.adapter.Disconnect(cmd.Peer.ID()) // a host has room for few of a swarm's servers
	switch {
	case ev.Kind == kadt.Failed && ctx.Err() != nil:
		return ev // a request that we cut short says nothing about the server
	case ev.Kind == kadt.Failed:
		if ev.Cause == kadt.Aborted {
			ev.Cause = kadt.TimedOut
		}
		server.Problem, server.Took = ev.Failure(), 0
	case ev.Peer != nil:
		server.Peer = server.Peer.Merge(ev.Peer)
	}
	if !c.note(server) {
		giveUp(errEndless)
	}
	ev.Peer, ev.Request = cmd.Peer, cmd.Request
	return ev
}
