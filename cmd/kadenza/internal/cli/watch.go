package cli

import (
	"context"
	"strings"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/go-cid"
	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/coord"
)

func (a *app) watchCommand() *cobra.Command {
	var v *visitor
	cmd := &cobra.Command{
		Use: "watch {CID | service:NAME | /ipns/NAME | /NAMESPACE/KEY}", Short: "Print the providers of some content, or a value, and then each change",
		Long: "Print the providers of some content, or a value, and then each change, until it is interrupted or --timeout ends.\n" +
			"A provider that has come or moved is a line that begins with +, and one that has gone a line that begins with -.\n" +
			"With --json each change is one object on a line.",
		Example: "  kadenza watch service:api" + exampleBootstrap + "\n  kadenza watch /ipns/" + exampleName + " --swarm amino --json",
		Args:    oneArgument("what to watch"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			key, follow, err := v.watched(args[0])
			if err != nil {
				return usageError{err}
			}
			return v.withNode(cmd, key, func(ctx context.Context, dht *coord.Coordinator) error {
				// A watch would wait for ever for a swarm that is not there.
				if _, err := dht.GetClosestPeers(ctx, key); err != nil {
					return err
				}
				a.notef("Watching. Ctrl-C ends it.")
				go a.noteOutages(ctx, dht)
				return follow(ctx, dht)
			})
		},
	}
	v = a.newVisitor(cmd, false, 0)
	cmd.Flags().Lookup("json").Usage = "print each change as one JSON object"
	cmd.Flags().Lookup("timeout").Usage = "stop after this long (0 is never)"
	return cmd
}

// watched returns the key of an argument, and what prints its changes.
func (v *visitor) watched(text string) (key string, follow func(context.Context, *coord.Coordinator) error, err error) {
	if isOwnKey(text) {
		v.hasOwnKey = true
		return text, func(ctx context.Context, dht *coord.Coordinator) error {
			return watchValue(ctx, dht, text, func(value []byte) error { return v.printValue(valueJSON{Time: time.Now().UTC(), Key: text}, value) })
		}, nil
	}
	content, err := v.oneCID(text)
	spelledAsName := strings.HasPrefix(text, "/ipns/") || strings.HasPrefix(text, "ipns://") || strings.HasPrefix(text, "12D3")
	if isKey := err == nil && content.Type() == cid.Libp2pKey; !spelledAsName && !isKey {
		if err != nil {
			return "", nil, err
		}
		return string(content.Hash()), func(ctx context.Context, dht *coord.Coordinator) error { return v.watchProviders(ctx, dht, content) }, nil
	}
	id, err := input.PeerID(text)
	if err != nil {
		return "", nil, err
	}
	name := ipns.NameFromPeer(id)
	return string(name.RoutingKey()), func(ctx context.Context, dht *coord.Coordinator) error {
		return watchValue(ctx, dht, string(name.RoutingKey()), func(data []byte) error { return v.printName(name, data) })
	}, nil
}

func watchValue(ctx context.Context, dht *coord.Coordinator, key string, show func([]byte) error) error {
	values, err := dht.WatchValue(ctx, key)
	if err != nil {
		return err
	}
	for value := range values {
		if err := show(value); err != nil {
			return err
		}
	}
	return nil
}

func (a *app) printName(name ipns.Name, data []byte) error {
	r, err := describeRecord(name, data)
	if err != nil {
		a.notef("A record is signed, but cannot be read: %s", input.Printable(err.Error(), false))
		return nil
	}
	a.printf("%s", input.Printable(r.Value, false))
	return a.printJSON(struct {
		Time time.Time `json:"time"`
		recordJSON
	}{time.Now().UTC(), r})
}

func (a *app) watchProviders(ctx context.Context, dht *coord.Coordinator, content cid.Cid) error {
	changes, err := dht.WatchProviders(ctx, content)
	if err != nil {
		return err
	}
	for change := range changes {
		p := toJSON(change.Provider)
		if change.Gone {
			a.printf("- %s", p.ID)
		} else {
			a.printf("+ %s", p.line())
		}
		err := a.printJSON(struct {
			Time time.Time `json:"time"`
			peerJSON
			Gone bool `json:"gone"`
		}{time.Now().UTC(), p, change.Gone})
		if err != nil {
			return err
		}
	}
	return nil
}

// noteOutages says when silence is not for lack of changes.
func (a *app) noteOutages(ctx context.Context, dht *coord.Coordinator) {
	joined := true
	for state := range dht.Watch(ctx) {
		switch {
		case state.Joined == joined:
		case state.Joined:
			a.notef("Servers answer again.")
		default:
			a.notef("No server answers, so changes may come late.")
		}
		joined = state.Joined
	}
}
