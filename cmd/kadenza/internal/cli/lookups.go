package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/coord"
)

const (
	exampleBootstrap = " --bootstrap /ip4/192.168.1.5/tcp/4001/p2p/12D3KooW…"
	exampleCID       = "bafybeihfg3d7rdltd43u3tfvncx7n5loqofbsobojcadtmokrljfthuc7y"
)

// notFound says what was not found, in place of go-libp2p's bare error.
type notFound struct{ what string }

func (e notFound) Error() string { return "not found: " + e.what }
func (notFound) Unwrap() error   { return routing.ErrNotFound }

func explainNotFound(err error, format string, args ...any) error {
	if !errors.Is(err, routing.ErrNotFound) {
		return err
	}
	return notFound{fmt.Sprintf(format, args...) + strings.TrimPrefix(err.Error(), routing.ErrNotFound.Error())}
}

// observe returns a context whose operation fills in result.
func (a *app) observe(ctx context.Context, result *coord.Result) context.Context {
	return coord.OnResult(ctx, func(r coord.Result) {
		*result = r
		if r.Surrounded {
			a.notef("The key looks surrounded, so its whole region was used.")
		}
	})
}

func (a *app) closestCommand() *cobra.Command {
	var v *visitor
	cmd := &cobra.Command{
		Use: "closest KEY", Short: "List the servers closest to a key",
		Long: "List the servers closest to a key, closest first. KEY is a CID, a peer ID, an /ipfs/ path,\n" +
			"an /ipns/ path for that name's record, or a short plain text.",
		Example: "  kadenza closest " + exampleCID + " --trace" + exampleBootstrap,
		Args:    oneArgument("the key"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			key, plain, err := input.Key(args[0])
			if err != nil {
				return usageError{err}
			} else if plain {
				a.notef("%.80q is neither a CID nor a peer ID, so it is looked up as plain text.", key)
			}
			return v.withNode(cmd, key, func(ctx context.Context, dht *coord.Coordinator) error {
				var result coord.Result
				_, err := dht.GetClosestPeers(a.observe(ctx, &result), key)
				if len(result.Peers) == 0 {
					return err
				}
				return errors.Join(err, a.printJSON(struct {
					Peers      []peerJSON `json:"peers"`
					Hops       int        `json:"hops"`
					Surrounded bool       `json:"surrounded"`
				}{a.printPeers(result.Peers...), result.Hops, result.Surrounded}))
			})
		},
	}
	v = a.newVisitor(cmd, true, time.Minute)
	return cmd
}

func (a *app) findPeerCommand() *cobra.Command {
	var v *visitor
	cmd := &cobra.Command{
		Use: "find-peer ID", Short: "Find a peer, connect to it and print its addresses",
		Example: "  kadenza find-peer 12D3KooWLU2znyJMtDiHArqAGbZn8CgUGp92kxDBtefftEEaHSZS" + exampleBootstrap,
		Args:    oneArgument("the peer's ID"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			id, err := input.PeerID(args[0])
			if err != nil {
				return usageError{err}
			}
			return v.withNode(cmd, string(id), func(ctx context.Context, dht *coord.Coordinator) error {
				info, err := dht.FindPeer(ctx, id)
				switch {
				case err == nil:
					return a.printJSON(a.printPeers(info)[0])
				case len(info.Addrs) > 0:
					return explainNotFound(err, "the swarm has addresses for the peer, but none connects")
				default:
					return explainNotFound(err, "no server knows the peer %s", id)
				}
			})
		},
	}
	v = a.newVisitor(cmd, true, time.Minute)
	return cmd
}

func (a *app) findProvidersCommand() *cobra.Command {
	var v *visitor
	var count int
	cmd := &cobra.Command{
		Use: "find-providers {CID | service:NAME}", Short: "List the peers that provide some content",
		Example: "  kadenza find-providers " + exampleCID + " --swarm amino",
		Args:    oneArgument("the CID"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			content, err := a.oneCID(args[0])
			if err != nil {
				return usageError{err}
			} else if count < 0 {
				return usagef("--count is %d: want 0 or more", count)
			}
			return v.withNode(cmd, string(content.Hash()), func(ctx context.Context, dht *coord.Coordinator) error {
				var result coord.Result
				var providers []peer.AddrInfo
				providers, err = dht.FindProviders(a.observe(ctx, &result), content, count)
				if len(providers) == 0 {
					return explainNotFound(err, "no provider of %s", map[bool]string{true: args[0], false: content.String()}[strings.HasPrefix(args[0], "service:")])
				} else if err != nil {
					a.notef("The search was cut short, so there may be more: %v", err)
				}
				return a.printJSON(struct {
					Providers  []peerJSON `json:"providers"`
					Surrounded bool       `json:"surrounded"`
				}{a.printPeers(providers...), result.Surrounded})
			})
		},
	}
	v = a.newVisitor(cmd, true, time.Minute)
	cmd.Flags().IntVar(&count, "count", 20, "stop at this many providers (0 is all)")
	return cmd
}
