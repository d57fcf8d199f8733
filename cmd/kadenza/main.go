// Command kadenza runs a node of the libp2p Kademlia DHT, queries a swarm, and
// simulates and replays. Run it without arguments for the list of commands.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/cli"
)

func main() { os.Exit(cli.Run(untilSignal(), os.Args[1:], os.Stdout, os.Stderr)) }

// untilSignal returns a context whose cause is the first signal. A second one ends the process.
func untilSignal() context.Context {
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	ctx, cancel := context.WithCancelCause(context.Background())
	go func() {
		cancel(fmt.Errorf("signal: %v", <-signals))
		// timeout(1) signals both its child and that one's group, which is one request.
		time.Sleep(100 * time.Millisecond)
		for len(signals) > 0 {
			<-signals
		}
		second, _ := (<-signals).(syscall.Signal)
		fmt.Fprintf(os.Stderr, "kadenza: stopping at once, on a second signal: %v\n", second)
		os.Exit(128 + int(second))
	}()
	return ctx
}
