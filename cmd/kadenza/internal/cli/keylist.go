package cli

import (
	"context"
	"os"

	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// keysAtOnce is how much of a list is in memory.
const keysAtOnce = 1 << 15

type keySink func(context.Context, ...multihash.Multihash) error

// streamKeyList passes the CIDs of a file to take, and counts them.
func streamKeyList(ctx context.Context, path string, swarm kadt.Swarm, take keySink) (count int, err error) {
	if path == "-" {
		path = os.Stdin.Name()
	}
	file, err := os.Open(path)
	if err != nil {
		return 0, usageError{err}
	}
	defer func() { _ = file.Close() }()
	defer context.AfterFunc(ctx, func() { _ = file.Close() })() // a pipe may never end
	var keys []multihash.Multihash
	err = input.Lines(path, file, func(entry string) error {
		content, err := input.CID(entry)
		if err == nil {
			err = record.CheckProviderKey(swarm, string(content.Hash()))
		}
		if err != nil {
			return usageError{err}
		}
		keys, count = append(keys, content.Hash()), count+1
		if len(keys) == keysAtOnce {
			keys, err = keys[:0], take(ctx, keys...)
		}
		return err
	})
	if ctx.Err() != nil {
		return count, ctx.Err()
	} else if err != nil {
		return count, err
	}
	return count, take(ctx, keys...)
}

// checkKeyList reads a list through, so that one with a bad line is not half
// taken. A pipe can be read only once, and is checked as it comes.
func checkKeyList(ctx context.Context, path string, swarm kadt.Swarm) error {
	info, err := os.Stat(path)
	isPipe := err == nil && !info.Mode().IsRegular() && !info.IsDir()
	if path == "" || path == "-" || isPipe {
		return nil
	}
	_, err = streamKeyList(ctx, path, swarm, func(context.Context, ...multihash.Multihash) error { return nil })
	return err
}

func (d *daemon) applyKeyLists(ctx context.Context, dht *coord.Coordinator, swarm kadt.Swarm) error {
	for _, list := range []struct {
		path, done string
		take       keySink
	}{{d.unprovide, "stopped providing", dht.StopProviding}, {d.provide, "providing", dht.StartProviding}} {
		if list.path == "" {
			continue
		}
		count, err := streamKeyList(ctx, list.path, swarm, list.take)
		if err != nil {
			d.logger.Warn("the list was not taken whole: pass it again", "file", list.path)
			return err
		}
		d.logger.Info(list.done, "keys", count, "file", list.path)
	}
	return nil
}
