package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/kadt"
)

// A private swarm has records of its own kinds, whose rules the command cannot know. It takes them unchecked.

// unchecked is the validator that takes every value and ranks none, so that the last write counts.
type unchecked struct{}

func (unchecked) Validate(string, []byte) error { return nil }

func (unchecked) Select(string, [][]byte) (int, error) { return 0, nil }

// isOwnKey reports whether an argument is a key like /myapp/name, and no path or address of IPFS.
func isOwnKey(text string) bool {
	parts := strings.SplitN(text, "/", 3)
	known := []string{"", "ipfs", "ipns", "ipld", "p2p", "pk"}
	return len(parts) == 3 && parts[0] == "" && !slices.Contains(known, parts[1]) && !strings.Contains(text, "/p2p/")
}

// uncheckedIn returns the options that have a node take the values of some namespaces. * stands for all other keys.
func uncheckedIn(swarm kadt.Swarm, namespaces ...string) (options []coord.Option, _ error) {
	for _, text := range namespaces {
		switch name := strings.Trim(text, "/"); {
		case swarm.IsIPFS():
			return nil, usagef("%s takes only /ipns/ and /pk/ values, and none in %.40q: name a swarm of your own with --swarm", swarm.Protocol, text)
		case name == "*":
			options = append(options, coord.WithDefaultValidator(unchecked{}))
		case name == "" || strings.Contains(name, "/") || name == "ipns" || name == "pk":
			return nil, usagef("%.40q is no namespace of your own: want a name such as myapp, for keys like /myapp/x", text)
		default:
			options = append(options, coord.WithValidator(name, unchecked{}))
		}
	}
	return options, nil
}

// valueJSON describes such a value.
type valueJSON struct {
	Time time.Time `json:"time,omitzero"`
	Key  string    `json:"key"`
	// Value is in base64. Text has it too, if it is UTF-8.
	Value   []byte     `json:"value"`
	Text    string     `json:"text,omitempty"`
	Holders []peerJSON `json:"holders,omitempty"`
}

func (r valueJSON) with(value []byte) valueJSON {
	r.Value = value
	if utf8.Valid(value) {
		r.Text = string(value)
	}
	return r
}

func (a *app) printValue(r valueJSON, value []byte) error {
	a.printf("%s", input.Printable(strings.TrimSuffix(string(value), "\n"), r.Time.IsZero())) // a watch has one on each line
	return a.printJSON(r.with(value))
}

func isTerminal(w io.Writer) bool {
	file, isFile := w.(*os.File)
	return isFile && term.IsTerminal(int(file.Fd()))
}

// getOwn writes the very bytes to a file or a pipe.
func (v *visitor) getOwn(cmd *cobra.Command, key, out string) error {
	v.hasOwnKey = true
	return v.withNode(cmd, key, func(ctx context.Context, dht *coord.Coordinator) error {
		value, err := dht.GetValue(ctx, key)
		if err != nil {
			return explainNotFound(err, "no value under %.80q", key)
		}
		if out != "" {
			if err := os.WriteFile(out, value, 0o644); err != nil {
				return err
			}
		}
		if !v.json && !isTerminal(v.stdout) {
			_, err = v.stdout.Write(value)
			return err
		}
		return v.printValue(valueJSON{Key: key}, value)
	})
}

func (v *visitor) putOwn(cmd *cobra.Command, f *putFlags, args []string) error {
	for _, flag := range []string{"key", "keep", "data", "ttl"} {
		if cmd.Flags().Changed(flag) {
			return usagef("--%s is for IPNS names, and not for a key like %.80q", flag, args[0])
		}
	}
	value, err := ownValue(cmd.Context(), f.record, args[1:])
	if err != nil {
		return err
	}
	var options []routing.Option
	if cmd.Flags().Changed("lifetime") {
		if f.lifetime < time.Second {
			return usagef("--lifetime is %v: want a second or more", f.lifetime)
		}
		options = append(options, coord.Lifetime(f.lifetime))
	}
	v.hasOwnKey = true
	return v.withNode(cmd, args[0], func(ctx context.Context, dht *coord.Coordinator) error {
		var result coord.Result
		err := dht.PutValue(v.observe(ctx, &result), args[0], value, append(options, coord.WaitForAll)...)
		if errors.Is(err, coord.ErrNotStored) {
			return fmt.Errorf("%w; a server refuses a key outside its --namespace and a value over its quota, and its status says which", err)
		} else if err != nil {
			return err
		}
		r := valueJSON{Key: args[0]}.with(value)
		for _, holder := range result.Peers {
			r.Holders = append(r.Holders, toJSON(holder))
		}
		v.notef("Servers that hold it: %d.", len(r.Holders))
		return v.printJSON(r)
	})
}

// ownValue takes the value from the one argument, from standard input if that is -, or from a file.
func ownValue(ctx context.Context, file string, args []string) ([]byte, error) {
	from, name := io.Reader(os.Stdin), "standard input"
	switch {
	case (file == "") == (len(args) == 0):
		return nil, usagef("want the value after the key, - for standard input, or --record FILE, and only one of those")
	case file != "":
		opened, err := os.Open(file)
		if err != nil {
			return nil, usageError{err}
		}
		defer func() { _ = opened.Close() }()
		from, name = opened, file
	case args[0] != "-":
		return []byte(args[0]), nil
	}
	limit := kadt.DefaultConfig().MaxFrameSize
	var read []byte
	err := interruptibly(ctx, func() (err error) {
		read, err = io.ReadAll(io.LimitReader(from, int64(limit)+1))
		if err == nil && len(read) > limit {
			return fmt.Errorf("%s is over the limit of %d MiB", name, limit>>20)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return read, nil
}
