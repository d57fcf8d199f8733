package kubo_test

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/kubo/config"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// The programs under test: Kubo on Kadenza, Kubo as it is, and kadenza.
var ours, stock, kadenza string

func TestMain(m *testing.M) { os.Exit(buildAndRun(m)) }

func buildAndRun(m *testing.M) int {
	bin, err := os.MkdirTemp("", "kubo-test")
	if err != nil {
		fmt.Println(err)
		return 1
	}
	defer func() { _ = os.RemoveAll(bin) }()
	ours, stock, kadenza = filepath.Join(bin, "ours"), filepath.Join(bin, "stock"), filepath.Join(bin, "kadenza")
	for _, args := range [][]string{
		{"-o", ours, "./cmd/ipfs"}, {"-o", stock, "github.com/ipfs/kubo/cmd/ipfs"}, {"-C", "../..", "-o", kadenza, "./cmd/kadenza"},
	} {
		if out, err := exec.Command("go", append([]string{"build"}, args...)...).CombinedOutput(); err != nil {
			fmt.Printf("go build %s: %v\n%s", args, err, out)
			return 1
		}
	}
	return m.Run()
}

// repository is a Kubo repository, and the program that runs it.
type repository struct {
	t            *testing.T
	program, dir string
	id           string
	env          []string
	// stop is nil while no daemon runs.
	stop func()
}

// newRepository has unmodified Kubo make one, with the default routing and providing.
func newRepository(t *testing.T, program string) *repository {
	r := &repository{t: t, program: stock, dir: t.TempDir()}
	r.ipfs("init", "--profile", "test", "--empty-repo")
	r.program = program
	r.configure(func(c *config.Config) {
		r.id = c.Identity.PeerID
		c.AutoConf.Enabled, c.AutoTLS.Enabled, c.HTTPRetrieval.Enabled = config.False, config.False, config.False
		c.Swarm.RelayClient.Enabled, c.Swarm.RelayService.Enabled = config.False, config.False
		c.Swarm.Transports.Network.Relay, c.Swarm.EnableHolePunching = config.False, config.False
		c.Swarm.DisableNatPortMap, c.Discovery.MDNS.Enabled = true, false
		c.Bootstrap, c.Routing.DelegatedRouters, c.Ipns.DelegatedPublishers = []string{}, []string{}, []string{}
		c.DNS.Resolvers = map[string]string{}
		c.Plugins.Plugins = map[string]config.Plugin{"telemetry": {Disabled: true}}
	})
	t.Cleanup(func() {
		if r.stop != nil {
			r.stop()
		}
	})
	return r
}

func (r *repository) config() (c config.Config) {
	text, err := os.ReadFile(filepath.Join(r.dir, "config"))
	require.NoError(r.t, err)
	require.NoError(r.t, json.Unmarshal(text, &c))
	return c
}

func (r *repository) configure(change func(*config.Config)) {
	c := r.config()
	change(&c)
	text, err := json.Marshal(c)
	require.NoError(r.t, err)
	require.NoError(r.t, os.WriteFile(filepath.Join(r.dir, "config"), text, 0o600))
}

// waysOut names all that could take a daemon beyond loopback.
func waysOut(c config.Config) (ways []string) {
	for way, open := range map[string]bool{
		"AutoConf": c.AutoConf.Enabled != config.False, "AutoTLS": c.AutoTLS.Enabled != config.False,
		"telemetry": !c.Plugins.Plugins["telemetry"].Disabled, "mDNS": c.Discovery.MDNS.Enabled,
		"port mapping": !c.Swarm.DisableNatPortMap, "HTTP retrieval": c.HTTPRetrieval.Enabled != config.False,
		"relay client": c.Swarm.RelayClient.Enabled != config.False, "relay service": c.Swarm.RelayService.Enabled != config.False,
		"bootstrap peers": len(c.Bootstrap) > 0, "peering": len(c.Peering.Peers) > 0,
		"delegated routers": len(c.Routing.DelegatedRouters)+len(c.Routing.Routers) > 0,
		"publishers":        len(c.Ipns.DelegatedPublishers) > 0, "DNS resolvers": len(c.DNS.Resolvers) > 0,
	} {
		if open {
			ways = append(ways, way)
		}
	}
	for _, addrs := range [][]string{c.Addresses.Swarm, c.Addresses.API, c.Addresses.Gateway, c.Addresses.Announce, c.Addresses.AppendAnnounce} {
		for _, text := range addrs {
			if addr, err := ma.NewMultiaddr(text); err != nil || !manet.IsIPLoopback(addr) {
				ways = append(ways, text)
			}
		}
	}
	return ways
}

func TestTheCheckSeesTheWaysOutOfKubosDefaults(t *testing.T) {
	defaults, err := config.Init(io.Discard, 2048)
	require.NoError(t, err)
	require.Subset(t, waysOut(*defaults), []string{
		"AutoConf", "AutoTLS", "telemetry", "mDNS", "port mapping", "HTTP retrieval", "relay client", "relay service",
		"bootstrap peers", "delegated routers", "publishers", "DNS resolvers", "/ip4/0.0.0.0/tcp/4001",
	})
}

// command inherits no environment, which could name routers or a collector of traces.
func (r *repository) command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, r.program, args...)
	cmd.Env = append([]string{"IPFS_PATH=" + r.dir, "HOME=" + r.dir, "IPFS_TELEMETRY=off"}, r.env...)
	return cmd
}

func (r *repository) try(input string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	var complaint bytes.Buffer
	cmd := r.command(ctx, args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &complaint
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("ipfs %s: %w: %s", strings.Join(args, " "), err, &complaint)
	}
	return strings.TrimSpace(string(out)), err
}

func (r *repository) ipfs(args ...string) string {
	r.t.Helper()
	out, err := r.try("", args...)
	require.NoError(r.t, err)
	return out
}

func (r *repository) add(text string, flags ...string) string {
	r.t.Helper()
	content, err := r.try(text, append([]string{"add", "-Q"}, flags...)...)
	require.NoError(r.t, err)
	return content
}

// start runs the daemon, and connects it to peers on loopback.
func (r *repository) start(peers []string, flags ...string) {
	r.t.Helper()
	require.Empty(r.t, waysOut(r.config()))
	_, r.stop = launch(r.t, r.command(context.Background(), append([]string{"daemon"}, flags...)...), "Daemon is ready")
	for _, addr := range peers {
		require.True(r.t, manet.IsIPLoopback(ma.StringCast(addr)))
		r.ipfs("swarm", "connect", addr)
	}
}

func (r *repository) shutDown() {
	r.stop()
	r.stop = nil
}

// launch waits for a line of output. The program must end well when it is stopped.
func launch(t *testing.T, cmd *exec.Cmd, ready string) (line string, stop func()) {
	var log bytes.Buffer
	cmd.Stderr = &log
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	stop = func() {
		_ = cmd.Process.Signal(os.Interrupt)
		assert.NoError(t, cmd.Wait(), "%s", &log)
		if t.Failed() {
			t.Logf("%s:\n%s", cmd, &log)
		}
	}
	for lines := bufio.NewScanner(out); lines.Scan(); {
		if strings.Contains(lines.Text(), ready) {
			return lines.Text(), stop
		}
	}
	stop()
	require.FailNow(t, "it has not started", "%s: %s", cmd, &log)
	return "", nil
}

// serve runs `kadenza serve`, and returns its address.
func serve(t *testing.T) []string {
	addr, stop := launch(t, exec.Command(kadenza, "serve", "--data", t.TempDir(), "--listen", "/ip4/127.0.0.1/tcp/0", "--http", "off"), "/p2p/")
	t.Cleanup(stop)
	return []string{addr}
}

// metric returns one of the daemon's gauges for a swarm.
func (r *repository) metric(name, swarm string) string {
	api, err := os.ReadFile(filepath.Join(r.dir, "api"))
	require.NoError(r.t, err)
	addr, err := manet.ToNetAddr(ma.StringCast(string(api)))
	require.NoError(r.t, err)
	response, err := http.Get("http://" + addr.String() + "/debug/metrics/prometheus")
	require.NoError(r.t, err)
	defer func() { _ = response.Body.Close() }()
	page, err := io.ReadAll(response.Body)
	require.NoError(r.t, err)
	if match := regexp.MustCompile(`(?m)^kadenza_` + name + `\{.*swarm="` + swarm + `"\} (.*)$`).FindSubmatch(page); match != nil {
		return string(match[1])
	}
	return ""
}

// eventually waits until a daemon's answer is the wanted one.
func eventually(t *testing.T, want string, ask func() string) {
	t.Helper()
	got := ask()
	for end := time.Now().Add(time.Minute); got != want && time.Now().Before(end); got = ask() {
		time.Sleep(100 * time.Millisecond)
	}
	require.Equal(t, want, got)
}

func (r *repository) awaitMetric(name, swarm, want string) {
	r.t.Helper()
	eventually(r.t, want, func() string { return r.metric(name, swarm) })
}

func (r *repository) awaitProvider(content string, provider *repository) {
	r.t.Helper()
	eventually(r.t, provider.id, func() string { return r.ipfs("routing", "findprovs", content) })
}
