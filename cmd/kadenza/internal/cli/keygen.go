package cli

import (
	"os"

	"github.com/ipfs/boxo/ipns"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/kadt"
)

func (a *app) keygenCommand() *cobra.Command {
	swarm, out := kadt.Private("/any"), ""
	cmd := &cobra.Command{
		Use: "keygen", Short: "Make a private key, with proof of work if a swarm demands it",
		Long: "Make an Ed25519 private key and print its peer ID. It signs IPNS records with put --key, and is\n" +
			"a node's identity as identity.key in its data folder. Each bit of difficulty doubles the time.",
		Example: "  kadenza keygen --difficulty 16 --out mynode/identity.key", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := swarm.Validate(); err != nil {
				return usagef("--difficulty: %w", err)
			}
			if _, err := os.Lstat(out); err == nil {
				return usagef("%s exists, and a key is never replaced: choose another --out", out)
			}
			private, err := node.NewKey(cmd.Context(), swarm.Difficulty)
			if err != nil {
				return err
			}
			id, err := peer.IDFromPrivateKey(private)
			if err != nil {
				return err
			}
			if err := node.WriteKey(out, private); err != nil {
				return err
			}
			a.printf("%s", id)
			a.notef("The private key is in %s.", out)
			return a.printJSON(map[string]string{"id": id.String(), "name": "/ipns/" + ipns.NameFromPeer(id).String(), "file": out})
		},
	}
	cmd.Flags().IntVar(&swarm.Difficulty, "difficulty", 0, "the `BITS` of proof of work")
	cmd.Flags().StringVar(&out, "out", node.IdentityFile, "the `FILE` to write, with mode 0600")
	a.addJSON(cmd)
	addTimeout(cmd, 0)
	return cmd
}
