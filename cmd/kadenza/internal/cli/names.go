package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/control"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/coord"
)

const exampleName = "k51qzi5uqu5dlkw8pxuw9qmqayfdeh4kfebhmreauqdc6a7c3y7d5i9fi8mk9w"

// recordJSON describes an IPNS record.
type recordJSON struct {
	Name       string     `json:"name"`
	Value      string     `json:"value"`
	Sequence   uint64     `json:"sequence"`
	ValidUntil time.Time  `json:"valid_until"`
	Surrounded bool       `json:"surrounded"`
	Holders    []peerJSON `json:"holders,omitempty"`
	// PendingReason says why no majority has a record that a node keeps.
	PendingReason string `json:"pending_reason,omitempty"`
}

func describeRecord(name ipns.Name, data []byte) (r recordJSON, err error) {
	record, err := ipns.UnmarshalRecord(data)
	if err != nil {
		return r, err
	}
	value, valueErr := record.Value()
	if valueErr == nil {
		r.Value = value.String()
	}
	var sequenceErr, validityErr error
	r.Name = "/ipns/" + name.String()
	r.Sequence, sequenceErr = record.Sequence()
	r.ValidUntil, validityErr = record.Validity()
	return r, errors.Join(valueErr, sequenceErr, validityErr)
}

func (a *app) getCommand() *cobra.Command {
	var v *visitor
	var out string
	cmd := &cobra.Command{
		Use: "get {NAME | /NAMESPACE/KEY}", Short: "Fetch an IPNS record and print what it points to, or a private swarm's value",
		Example: "  kadenza get /ipns/" + exampleName + " --swarm amino",
		Args:    oneArgument("the IPNS name or the key"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			if isOwnKey(args[0]) {
				return v.getOwn(cmd, args[0], out)
			}
			id, err := input.PeerID(args[0])
			if err != nil {
				return usageError{err}
			}
			name := ipns.NameFromPeer(id)
			return v.withNode(cmd, string(name.RoutingKey()), func(ctx context.Context, dht *coord.Coordinator) error {
				var result coord.Result
				data, err := dht.GetValue(a.observe(ctx, &result), string(name.RoutingKey()))
				if err != nil {
					return explainNotFound(err, "no valid record for /ipns/%s", name)
				}
				if out != "" {
					if err := os.WriteFile(out, data, 0o644); err != nil {
						return err
					}
				}
				r, err := describeRecord(name, data)
				if err != nil {
					return fmt.Errorf("the record is signed, but cannot be read: %w", err)
				}
				if p, err := path.NewPath(args[0]); err == nil && len(p.Segments()) > 2 {
					r.Value += "/" + strings.Join(p.Segments()[2:], "/")
				}
				r.Surrounded = result.Surrounded
				a.printf("%s", input.Printable(r.Value, false))
				return a.printJSON(r)
			})
		},
	}
	v = a.newVisitor(cmd, true, time.Minute)
	cmd.Flags().StringVar(&out, "out", "", "also save the signed record or the value in `FILE`, for put --record")
	return cmd
}

type putFlags struct {
	key, record   string
	lifetime, ttl time.Duration
	keep          bool
	data          dataFlag
}

// publication is a name, and how to get the record to put under it.
type publication struct {
	name   ipns.Name
	record func(newest func() ([]byte, error)) ([]byte, error)
}

func (a *app) putCommand() *cobra.Command {
	var v *visitor
	var f putFlags
	cmd := &cobra.Command{
		Use: "put {PATH | --record FILE [NAME] | /NAMESPACE/KEY VALUE}", Short: "Publish an IPNS record or a private swarm's value, and wait for the whole write",
		Long: "Sign a record that points to PATH and publish it, or publish a record that is signed already.\n" +
			"PATH is a CID, or an /ipfs/ or /ipns/ path. The sequence number follows the newest in the swarm.\n" +
			"Without NAME, a record file's name must start with it.\n" +
			"With --keep the running node publishes it, and keeps it alive for as long as its signature lasts.\n" +
			"In a swarm of your own, a key like /myapp/motd takes any VALUE, - for standard input, or --record FILE.",
		Example: "  kadenza put /ipfs/" + exampleCID + exampleBootstrap + "\n  kadenza put --record saved.ipns-record " + exampleName + " --swarm amino\n" +
			"  kadenza put " + exampleCID + " --keep --lifetime 720h",
		Args: cobra.MaximumNArgs(2), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 && isOwnKey(args[0]) && (len(args) == 2 || f.record != "" || a.config.has("swarm")) {
				return v.putOwn(cmd, &f, args)
			} else if len(args) == 2 {
				return usagef("got 2 arguments: want one, unless the first is a key like /myapp/motd")
			}
			client, err := f.node(cmd)
			if err != nil {
				return err
			}
			if _, err := v.resolve(a.config.has("bootstrap")); err != nil {
				return err
			}
			prepare := f.sign
			if f.record != "" {
				prepare = f.load
			}
			p, err := prepare(cmd.Context(), args)
			if err != nil {
				return usageError{err}
			}
			if client != nil {
				return a.keep(cmd.Context(), client, p)
			}
			return v.withNode(cmd, string(p.name.RoutingKey()), func(ctx context.Context, dht *coord.Coordinator) error { return a.publish(ctx, dht, p) })
		},
	}
	v = a.newVisitor(cmd, true, time.Minute)
	flags := cmd.Flags()
	flags.StringVar(&f.key, "key", "", "the private key `FILE` to sign with, from keygen (default ipns.key in ~/.kadenza, made on first use)")
	flags.StringVar(&f.record, "record", "", "a signed record `FILE` to publish as it is")
	flags.BoolVar(&f.keep, "keep", false, "hand the name to the running node, which keeps it alive; --data implies it")
	f.data.add(cmd)
	flags.DurationVar(&f.lifetime, "lifetime", ipns.DefaultRecordLifetime, "how long the signature is valid, or how long servers keep a value")
	flags.DurationVar(&f.ttl, "ttl", ipns.DefaultRecordTTL, "how long readers may cache the record")
	return cmd
}

// node returns the running node that is to keep the name, or nil if none is.
func (f *putFlags) node(cmd *cobra.Command) (*control.Client, error) {
	if !f.keep && (f.data == "" || !cmd.Flags().Changed("data") || cmd.Flags().Changed("keep")) {
		return nil, nil
	}
	for _, flag := range []string{"swarm", "scope", "swarm-key", "bootstrap", "listen", "difficulty", "trace"} {
		if cmd.Flags().Changed(flag) {
			return nil, usagef("the running node publishes a name that it keeps, so leave out --%s", flag)
		}
	}
	return f.data.connect(cmd.Context())
}

func (a *app) publish(ctx context.Context, dht *coord.Coordinator, p publication) error {
	key := string(p.name.RoutingKey())
	data, err := p.record(func() ([]byte, error) { return dht.GetValue(ctx, key, routing.Expired) })
	if err != nil {
		return err
	}
	r, err := describeRecord(p.name, data)
	if err != nil {
		return err
	}
	var result coord.Result
	if _, err := dht.PutValueAll(a.observe(ctx, &result), key, data); err != nil {
		return err
	}
	return a.printPublished(r, result)
}

func (a *app) keep(ctx context.Context, client *control.Client, p publication) error {
	data, err := p.record(func() ([]byte, error) {
		newest, err := client.GetName(ctx, p.name)
		if errors.Is(err, coord.ErrNoPeers) {
			a.notef("The node has no peer to ask for an earlier record. If the swarm has one, that may win: put the name again then.")
			return nil, routing.ErrNotFound
		}
		return newest, err
	})
	if err != nil {
		return err
	}
	r, err := describeRecord(p.name, data)
	if err != nil {
		return err
	}
	kept, err := client.KeepName(ctx, p.name, data)
	if err != nil {
		return err
	}
	r.PendingReason = kept.Trouble
	err = a.printPublished(r, kept.Result)
	a.notef("The node keeps it alive until then.")
	a.notePending(kept.Trouble)
	return err
}

func (a *app) printPublished(r recordJSON, result coord.Result) error {
	r.Surrounded = result.Surrounded
	for _, holder := range result.Peers {
		r.Holders = append(r.Holders, toJSON(holder))
	}
	a.printf("%s", r.Name)
	a.notef("It points to %s with sequence %d until %s. Servers that hold it: %d.",
		input.Printable(r.Value, false), r.Sequence, r.ValidUntil.Format(time.RFC3339), len(r.Holders))
	return a.printJSON(r)
}

func (f *putFlags) load(_ context.Context, args []string) (p publication, err error) {
	if f.key != "" {
		return p, errors.New("--record is signed already: leave out --key")
	}
	data, err := node.ReadSmallFile(f.record, ipns.MaxRecordSize)
	if err != nil {
		return p, err
	}
	record, err := ipns.UnmarshalRecord(data)
	if err != nil {
		return p, fmt.Errorf("%s is not an IPNS record: %w", f.record, err)
	}
	stem := strings.FieldsFunc(filepath.Base(f.record)+".x", func(r rune) bool { return r == '.' || r == '_' })[0]
	id, err := input.PeerID(append(args, stem)[0])
	if err != nil && len(args) == 0 {
		return p, errors.New("a record does not say whose it is: pass the IPNS name, or start the file's name with it")
	} else if err != nil {
		return p, err
	}
	p = publication{ipns.NameFromPeer(id), func(func() ([]byte, error)) ([]byte, error) { return data, nil }}
	if err := ipns.ValidateWithName(record, p.name); err != nil {
		return p, fmt.Errorf("%s is not a valid record for /ipns/%s: %w", f.record, p.name, err)
	}
	return p, nil
}

func (f *putFlags) sign(ctx context.Context, args []string) (p publication, err error) {
	switch {
	case len(args) == 0:
		return p, errors.New("want the PATH that the record is to point to, or --record FILE")
	case f.lifetime <= 0 || f.ttl < 0:
		return p, fmt.Errorf("--lifetime is %v and --ttl %v: want more than 0, and 0 or more", f.lifetime, f.ttl)
	}
	target, err := path.NewPath(args[0])
	if err != nil {
		content, cidErr := input.CID(args[0])
		if cidErr != nil {
			return p, fmt.Errorf("%.80q is neither a CID nor an /ipfs/ or /ipns/ path", args[0])
		}
		target = path.FromCid(content)
	}
	var private crypto.PrivKey
	if f.key != "" {
		private, err = node.ReadKey(f.key)
	} else {
		private, err = node.EnsureKey(ctx, filepath.Join(defaultData(), "ipns.key"), 0)
	}
	if err != nil {
		return p, fmt.Errorf("the key to sign with (`kadenza keygen --out FILE` makes one): %w", err)
	}
	id, err := peer.IDFromPrivateKey(private)
	name := ipns.NameFromPeer(id)
	return publication{name, func(newest func() ([]byte, error)) ([]byte, error) {
		sequence, err := nextSequence(newest())
		if err != nil {
			return nil, err
		}
		record, err := ipns.NewRecord(private, target, sequence, time.Now().Add(f.lifetime), f.ttl)
		if err != nil {
			return nil, err
		}
		return ipns.MarshalRecord(record)
	}}, err
}

// nextSequence takes the result of reading the newest record.
func nextSequence(data []byte, err error) (uint64, error) {
	if errors.Is(err, routing.ErrNotFound) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	record, err := ipns.UnmarshalRecord(data)
	if err != nil {
		return 0, err
	}
	sequence, err := record.Sequence()
	return sequence + 1, err
}
