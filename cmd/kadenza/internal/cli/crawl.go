package cli

import (
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/crawl"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

type crawledJSON struct {
	peerJSON
	Answers bool    `json:"answers"`
	Millis  float64 `json:"ms,omitempty"`
	Problem string  `json:"problem,omitempty"`
}

func (a *app) crawlCommand() *cobra.Command {
	var v *visitor
	var perSecond float64
	cmd := &cobra.Command{
		Use: "crawl", Short: "List every server of a swarm, and whether it answers",
		Long:    "List every server of a swarm: \"up\" or \"down\", its ID and its addresses.\nA crawl takes a little more than one request for each server.",
		Example: "  kadenza crawl --json" + exampleBootstrap, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !(perSecond >= 0.01 && perSecond <= 10_000) {
				return usagef("--rate is %v: want 0.01 to 10000", perSecond)
			}
			return v.withHost(func(h host.Host, m membership) error {
				var seeds []*kadt.Peer
				found, unfound := node.Contacts(cmd.Context(), h, m.bootstrap.Unknown)
				for _, info := range append(found, m.bootstrap.Peers...) {
					seeds = append(seeds, kadt.PeerFromInfo(info))
				}
				servers, up := []crawledJSON{}, 0
				err := crawl.Run(cmd.Context(), netadapter.New(h, m.swarm), seeds, perSecond, func(s crawl.Server) {
					c := crawledJSON{toJSON(s.Peer.Info()), s.Problem == "", float64(s.Took.Microseconds()) / 1000, s.Problem}
					servers = append(servers, c)
					if c.Answers {
						up++
						a.printf("up   %s", c.line())
					} else {
						a.printf("down %s # %s", c.line(), c.Problem)
					}
				})
				a.notef("Servers: %d, of which up: %d.", len(servers), up)
				if err == nil && up == 0 {
					err = errors.Join(fmt.Errorf("no bootstrap peer answers as a server of %s", m.swarm.Protocol), unfound)
				}
				return errors.Join(err, a.printJSON(struct {
					Servers  []crawledJSON `json:"servers"`
					Complete bool          `json:"complete"`
				}{servers, err == nil}))
			})
		},
	}
	v = a.newVisitor(cmd, false, 30*time.Minute)
	cmd.Flags().Float64Var(&perSecond, "rate", 50, "the most requests to send in a second")
	return cmd
}
