package kubo

import (
	"errors"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/core/commands/cmdenv"
)

const metrics = "the API's address at /debug/metrics/prometheus"

// explainCommands changes the errors of the commands that read go-libp2p-kad-dht's own state.
func explainCommands() {
	routesByKadenza := func(n *core.IpfsNode) bool {
		_, ok := n.DHTClient.(*router)
		return ok
	}
	providesByKadenza := func(n *core.IpfsNode) bool {
		_, ok := n.Provider.(*provider)
		return ok
	}
	explain(commands.StatsCmd.Subcommands["dht"], routesByKadenza,
		"this node's DHT is Kadenza, whose tables this command cannot read: see kadenza_table_peers and kadenza_swarm_size on "+metrics)
	explain(commands.VersionCmd.Subcommands["check"], routesByKadenza,
		"this node's DHT is Kadenza, whose peers this command cannot list: see `ipfs swarm peers --identify`")
	for _, stats := range []*cmds.Command{
		commands.ProvideCmd.Subcommands["stat"], commands.StatsCmd.Subcommands["provide"], commands.StatsCmd.Subcommands["reprovide"],
	} {
		explain(stats, providesByKadenza,
			"this node provides through Kadenza, whose state this command cannot read: see kadenza_kept_keys and kadenza_pending_keys on "+metrics)
	}
}

func explain(command *cmds.Command, applies func(*core.IpfsNode) bool, why string) {
	run := command.Run
	command.Run = func(req *cmds.Request, out cmds.ResponseEmitter, env cmds.Environment) error {
		if n, err := cmdenv.GetNode(env); err == nil && applies(n) {
			return errors.New(why)
		}
		return run(req, out, env)
	}
}
