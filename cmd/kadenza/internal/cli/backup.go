package cli

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/control"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
)

func (a *app) backupCommand() *cobra.Command {
	var data dataFlag
	cmd := &cobra.Command{
		Use: "backup TARGET", Short: "Copy a data folder, whether or not its node is running",
		Long: "Write a whole, consistent data folder to TARGET, which must be new or empty, and read it back. A running node\n" +
			"goes on serving. To restore it, stop the node and start it with --data TARGET, or with a copy of that.",
		Example: "  kadenza backup --data /var/lib/kadenza /backups/kadenza-$(date +%F)", Args: oneArgument("the folder to write"),
		RunE: func(cmd *cobra.Command, args []string) error {
			folder := cmp.Or(string(data), defaultData())
			checkpoint, release, err := checkpointOf(cmd.Context(), folder)
			if err != nil {
				return err
			}
			defer release()
			backup, err := node.WriteBackup(cmd.Context(), folder, checkpoint, args[0])
			if err != nil {
				return err
			}
			if backup.LeftOut != nil {
				a.notef("Left out, as no part of a data folder: %s", input.Printable(strings.Join(backup.LeftOut, ", "), false))
			}
			a.printf("The backup is in %s: %s, and %s read back. It has the node's private key.",
				input.Printable(backup.Path, false), humanize.IBytes(uint64(backup.Bytes)), words.Count(backup.Entries, "entry"))
			return a.printJSON(backup)
		},
	}
	data.add(cmd)
	a.addJSON(cmd)
	addTimeout(cmd, 0)
	return cmd
}

func checkpointOf(ctx context.Context, data string) (_ node.Checkpoint, release func(), _ error) {
	client, err := control.Connect(ctx, data)
	if errors.Is(err, control.ErrNoNode) {
		return node.Still(data)
	} else if err != nil {
		return node.Checkpoint{}, nil, err
	}
	return client.Checkpoint(ctx)
}
