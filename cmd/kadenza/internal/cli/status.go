package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/control"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/report"
	"github.com/kadenza-dht/kadenza/internal/basic/words"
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
	var address string
	var data dataFlag
	cmd := &cobra.Command{
		Use: "status", Short: "Show how a running node is doing",
		Example: "  kadenza status\n  kadenza status --http 127.0.0.1:4080 --json", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := findStatus(cmd, address, data)
			if err != nil {
				return err
			}
			a.printStatus(status)
			return a.printJSON(status)
		},
	}
	cmd.Flags().StringVar(&address, "http", "", "the node's `HOST:PORT` (default that of the node in the data folder)")
	data.add(cmd)
	a.addJSON(cmd)
	addTimeout(cmd, 10*time.Second)
	return cmd
}

// findStatus asks at an HTTP address, or else in the data folder. A node of the first release has
// no socket there, and one in the default folder may have been started by another user.
func findStatus(cmd *cobra.Command, address string, data dataFlag) (api.Status, error) {
	var noSocket error
	if address == "" {
		var client *control.Client
		client, noSocket = data.connect(cmd.Context())
		if noSocket == nil {
			return client.Status(cmd.Context())
		}
		address = node.HTTPOf(cmp.Or(string(data), defaultData()))
		if address == "" && data != "" {
			return api.Status{}, noSocket
		}
	}
	address, err := hostAndPort(cmp.Or(address, defaultHTTP))
	if err != nil {
		return api.Status{}, err
	}
	status, err := fetchStatus(cmd, address)
	if err != nil {
		err = cmp.Or(noSocket, fmt.Errorf("no node answers at %s (is `kadenza serve` running?): %w", address, err))
	}
	return status, err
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
	row("Peer ID", "%s", s.Self)
	if !s.Started.IsZero() { // an earlier release does not say
		row("Version", "%s, up for %s", s.Version, report.Uptime(s.Started))
	}
	row("Swarm", "%s, about %s", s.Swarm, words.Count(s.SwarmSize, "server"))
	if s.Joined {
		row("Joined", "yes")
	} else {
		row("Joined", "no: %s", s.Reason)
	}
	row("Mode", "%s, %s%s", s.Mode, map[bool]string{true: "answering requests", false: "not answering requests"}[s.Serving], map[bool]string{true: ", at rest"}[s.Resting])
	row("Table", "%s, %d suspect; by bucket %v; neighbourhood depth %d", words.Count(s.Peers, "peer"), s.Suspects, s.Buckets, s.Depth)
	if s.OneHop {
		row("Cache", "%s; %.0f%% of the keyspace surveyed", words.Count(s.KnownServers, "server"), math.Floor(100*s.Coverage))
	} else {
		row("Cache", "%s", words.Count(s.KnownServers, "server"))
	}
	row("Turned away", "%s", report.ByReason(s.TurnedAway))
	row("Holding", "%s and %s; %s skipped", words.Count(s.Values, "value"), words.Count(s.ProviderRecords, "provider record"), words.Count(s.Damaged, "corrupt entry"))
	row("Publishing", "%s, %d of them pending and %d short of some holders", words.Count(s.Kept, "key"), s.Pending, s.Incomplete)
	if s.PendingReason != "" {
		row("Pending", "because %s", s.PendingReason)
	}
	if s.Withdrawals > 0 {
		row("Withdrawing", "%s of keys that some holder has yet to confirm", words.Pick(s.Withdrawals, "1 batch", fmt.Sprint(s.Withdrawals, " batches")))
	}
	row("Watches", "%d of its own, and %s held for others", s.Watches, words.Count(s.HeldReads, "read"))
	row("Requests", "%d in flight and %d queued, for %s", s.InFlight, s.Queued, words.Count(s.Operations, "call"))
	if s.ConnectionBudget > 0 {
		row("Connections", "%d opened by the node, of a budget of %d", s.Connections, s.ConnectionBudget)
	}
	if s.HostLimit > 0 {
		row("Host", "%s in all, of a limit of %d", words.Count(s.HostConnections, "connection"), s.HostLimit)
	}
	row("Refused", "%s", report.ByReason(s.Refused))
	for _, addr := range s.Addrs {
		row("Address", "%s", addr)
	}
	if s.Warning != "" {
		row("Warning", "%s", s.Warning)
	}
}
