package kubo

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/repo/fsrepo"
)

// The command line is parsed before any plugin is initialised.
func init() { commands.RepoCmd.Subcommands["remove-kadenza"] = removeCommand }

// replaceCommands takes over those that read go-libp2p-kad-dht's own state.
func replaceCommands() {
	routerOf := func(n *core.IpfsNode) (*router, bool) {
		r, ok := n.DHTClient.(*router)
		return r, ok
	}
	providerOf := func(n *core.IpfsNode) (*provider, bool) {
		p, ok := n.Provider.(*provider)
		return p, ok
	}
	replace(commands.StatsCmd.Subcommands["dht"], routerOf, (*router).emitTables)
	replace(commands.VersionCmd.Subcommands["check"], routerOf, func(*router, *core.IpfsNode, *cmds.Request, cmds.ResponseEmitter) error {
		return errors.New("this node's DHT is Kadenza, whose peers this command cannot list: see `ipfs swarm peers --identify`")
	})
	for _, stats := range []*cmds.Command{
		commands.ProvideCmd.Subcommands["stat"], commands.StatsCmd.Subcommands["provide"], commands.StatsCmd.Subcommands["reprovide"],
	} {
		replace(stats, providerOf, (*provider).emitStats)
	}
}

// replace has a command run on a part of ours, where the node has that.
func replace[Part *router | *provider](
	command *cmds.Command, partOf func(*core.IpfsNode) (Part, bool), run func(Part, *core.IpfsNode, *cmds.Request, cmds.ResponseEmitter) error,
) {
	original := command.Run
	command.Run = func(req *cmds.Request, out cmds.ResponseEmitter, env cmds.Environment) error {
		if n, err := cmdenv.GetNode(env); err == nil {
			if part, ok := partOf(n); ok {
				return run(part, n, req, out)
			}
		}
		return original(req, out, env)
	}
}

// emitAsKubo converts an answer to the command's own type, which its encoders demand and Kubo does not export.
func emitAsKubo[Answer table | provideStats](req *cmds.Request, out cmds.ResponseEmitter, answer Answer) error {
	text, err := json.Marshal(answer)
	if err != nil {
		return err
	}
	converted := reflect.New(reflect.TypeOf(req.Command.Type))
	if err := json.Unmarshal(text, converted.Interface()); err != nil {
		return err
	}
	return out.Emit(converted.Elem().Interface())
}

type removal struct{ Removed int }

var removeCommand = &cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Remove all that Kadenza has stored in the repo.",
		ShortDescription: `
Run this with the daemon stopped, before you go back to a Kubo without Kadenza.
It removes the datastore's entries under /kadenza: the records held for others,
the routing tables, and the keys that are kept or wait to be announced.
Content, pins, keys and your own names stay.
`,
	},
	NoRemote: true,
	Run: func(req *cmds.Request, out cmds.ResponseEmitter, env cmds.Environment) error {
		path, err := cmdenv.GetConfigRoot(env)
		if err != nil {
			return err
		}
		repository, err := fsrepo.Open(path)
		if err != nil {
			return fmt.Errorf("opening the repo, which no daemon may be using: %w", err)
		}
		removed, err := removeAll(req.Context, repository.Datastore(), root)
		if err := errors.Join(err, repository.Close()); err != nil {
			return fmt.Errorf("after %d entries: %w", removed, err)
		}
		return cmds.EmitOnce(out, &removal{removed})
	},
	Type: removal{},
	Encoders: cmds.EncoderMap{
		cmds.Text: cmds.MakeTypedEncoder(func(_ *cmds.Request, w io.Writer, r *removal) error {
			_, err := fmt.Fprintf(w, "removed %d entries under %s\n", r.Removed, root)
			return err
		}),
	},
}
