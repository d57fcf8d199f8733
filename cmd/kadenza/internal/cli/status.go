package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
)

// hostAndPort completes an HTTP address. Without a host it is on loopback.
func hostAndPort(text string) (string, error) {
	bare := strings.TrimSuffix(strings.TrimPrefix(text, "http://"), "/")
	if !strings.Contains(bare, ":") {
		bare = ":" + bare
	}
	host, port, err := net.SplitHostPort(bare)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return "", usagef("--http is %.80q: want HOST:PORT, such as %s", text, defaultHTTP)
	}
	return net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port), nil
}

func (a *app) statusCommand() *cobra.Command {
	var address, data string
	cmd := &cobra.Command{
		Use: "status", Short: "Show how a running node is doing",
		Example: "  kadenza status\n  kadenza status --http 127.0.0.1:4080 --json", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if address == "" {
				address = node.HTTPOf(cmp.Or(data, defaultData()))
				if address == "" && data != "" {
					return fmt.Errorf("no node with an HTTP port is running in %s", data)
				}
			}
			address, err := hostAndPort(cmp.Or(address, defaultHTTP))
			if err != nil {
				return err
			}
			status, err := fetchStatus(cmd, address)
			if err != nil {
				return fmt.Errorf("no node answers at %s (is `kadenza serve` running? --http or --data names another): %w", address, err)
			}
			a.printStatus(status)
			return a.printJSON(status)
		},
	}
	cmd.Flags().StringVar(&address, "http", "", "the node's `HOST:PORT` (default that of the node in the data folder)")
	cmd.Flags().StringVar(&data, "data", "", "the node's data `DIR` (default ~/.kadenza)")
	a.addJSON(cmd)
	addTimeout(cmd, 10*time.Second)
	return cmd
}

func fetchStatus(cmd *cobra.Command, address string) (status api.Status, err error) {
	request, err := http.NewRequestWithContext(cmd.Context(), http.MethodGet, "http://"+address+"/status", nil)
	if err != nil {
		return status, err
	}
	client := http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := client.Do(request)
	if err != nil {
		return status, err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK || json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&status) != nil || status.Self == "" {
		return status, fmt.Errorf("something else does, with HTTP status %d", response.StatusCode)
	}
	return status, nil
}

func (a *app) printStatus(s api.Status) {
	row := func(name, format string, args ...any) {
		a.printf("%-12s %s", name, input.Printable(fmt.Sprintf(format, args...), false))
	}
	counts := func(byReason map[string]uint64) string {
		var parts []string
		for _, reason := range slices.Sorted(maps.Keys(byReason)) {
			parts = append(parts, fmt.Sprintf("%s: %d", reason, byReason[reason]))
		}
		return cmp.Or(strings.Join(parts, ", "), "none")
	}
	row("Peer ID", "%s", s.Self)
	row("Swarm", "%s, about %d servers", s.Swarm, s.SwarmSize)
	if s.Joined {
		row("Joined", "yes")
	} else {
		row("Joined", "no: %s", s.Reason)
	}
	row("Mode", "%s, %s", s.Mode, map[bool]string{true: "answering requests", false: "not answering requests"}[s.Serving])
	row("Table", "%d peers, %d of them suspect; by bucket %v; neighbourhood depth %d", s.Peers, s.Suspects, s.Buckets, s.Depth)
	if s.OneHop {
		row("Cache", "%d servers; %.0f%% of the keyspace surveyed", s.KnownServers, math.Floor(100*s.Coverage))
	} else {
		row("Cache", "%d servers", s.KnownServers)
	}
	row("Turned away", "%s", counts(s.TurnedAway))
	row("Holding", "%d values and %d provider records; %d corrupt entries skipped", s.Values, s.ProviderRecords, s.Damaged)
	row("Publishing", "%d keys, %d of them pending and %d short of some holders", s.Kept, s.Pending, s.Incomplete)
	row("Requests", "%d in flight and %d queued, for %d calls", s.InFlight, s.Queued, s.Operations)
	if s.ConnectionBudget > 0 {
		row("Connections", "%d opened by the node, of a budget of %d", s.Connections, s.ConnectionBudget)
	}
	row("Refused", "%s", counts(s.Refused))
	for _, addr := range s.Addrs {
		row("Address", "%s", addr)
	}
	if s.Warning != "" {
		row("Warning", "%s", s.Warning)
	}
}
