package main

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/internal/test/testnet"
)

var (
	soakTime = flag.Duration("soak", 40*time.Second, "how long TestSoak keeps up its trouble")
	soakSeed = flag.Uint64("soak.seed", 1, "the seed of its schedule")
)

const (
	soakServers = 8
	// soakBootstrappers is more than are ever in trouble at once.
	soakBootstrappers, soakVictims = 3, 2
	// lastRelease is the commit of the release whose server runs among today's.
	lastRelease = "86ac746"
)

// soak is servers in namespaces of their own, around a hub from which the calls are made.
type soak struct {
	t     *testing.T
	hub   namespace
	homes []namespace
	// servers[i] belongs to whoever has taken i from healthy.
	servers []*server
	healthy chan int
	swarm   []string

	mu     sync.Mutex
	counts map[string]int
}

// Every call succeeds and is right while two servers of eight are killed, frozen or cut off, and
// afterwards the swarm is whole.
func TestSoak(t *testing.T) {
	if testing.Short() {
		t.Skip("the servers are processes of their own, so the race detector would see nothing")
	}
	t.Parallel()
	k := newSoak(t)
	end := time.Now().Add(*soakTime)
	var running sync.WaitGroup
	for i := range uint64(soakVictims) {
		running.Go(func() { k.harass(end, rand.New(rand.NewPCG(*soakSeed, i))) })
	}
	running.Go(func() { k.writeAndRead(end) })
	running.Go(func() { k.search(end) })
	running.Wait()

	for i, n := range k.servers {
		whole := func() bool {
			status := k.status(i)
			return status.Joined && status.Peers == soakServers-1 && status.Kept == 1 && status.Pending == 0
		}
		require.Eventually(t, whole, 2*time.Minute, time.Second, "server %d: %s", i, n.log())
	}
	for _, n := range k.servers {
		require.NoError(t, n.stop(syscall.SIGTERM), n.log())
	}
	t.Log(k.counts)
	require.Positive(t, min(k.counts["get"], k.counts["find-providers"], k.counts["kill"], k.counts["freeze"]))
}

func newSoak(t *testing.T) *soak {
	k := &soak{t: t, hub: newNamespace(newShell(t)), healthy: make(chan int, soakServers), counts: map[string]int{}}
	k.swarm, k.servers = []string{"--swarm", "/soak/kad/1.0.0"}, make([]*server, soakServers)
	k.hub.script("echo 1 > /proc/sys/net/ipv4/ip_forward")
	for i := range soakServers {
		home := k.link(i)
		if i == soakServers-1 {
			home.binary = buildRelease(t, lastRelease)
		}
		k.homes = append(k.homes, home)
		k.start(i, "--provide", contentOf(i))
		if i < soakBootstrappers {
			k.swarm = append(k.swarm, "--bootstrap", k.servers[i].addr)
		}
		k.healthy <- i
	}
	for i := range soakServers {
		require.Eventually(t, func() bool { return k.status(i).Peers == soakServers-1 && k.status(i).Pending == 0 }, time.Minute, 200*time.Millisecond)
	}
	time.Sleep(7 * time.Second) // the first servers' keys follow to the later ones after 5 s
	return k
}

// link returns a new namespace at 10.SUBNET.0.2.
func (k *soak) link(subnet int) namespace {
	home := newNamespace(k.hub.shell)
	k.hub.script(fmt.Sprintf(`ip link add to%[1]d type veth peer name eth netns %[2]d
		ip addr add 10.%[1]d.0.1/16 dev to%[1]d; ip link set to%[1]d up`, subnet, home.pid))
	home.script(fmt.Sprintf("ip addr add 10.%[1]d.0.2/16 dev eth; ip link set eth up; ip route add default via 10.%[1]d.0.1", subnet))
	return home
}

// buildRelease builds the command of an earlier commit. Without the history it returns today's.
func buildRelease(t *testing.T, commit string) string {
	dir := t.TempDir()
	if exec.Command("git", "cat-file", "-e", commit).Run() != nil {
		t.Log("the repository has no history, so all servers are of today's release")
		return binary
	}
	build := exec.Command("sh", "-ec", `git -C ../.. archive "$0" | tar -x -C "$1"; cd "$1"; go build -o kadenza ./cmd/kadenza`, commit, dir)
	build.Stderr = os.Stderr
	require.NoError(t, build.Run())
	return filepath.Join(dir, "kadenza")
}

func contentOf(server int) string { return testnet.Content(fmt.Sprint("soak ", server)).String() }

// start has a third of the servers listen on TCP alone, a third on QUIC, and the others on both.
func (k *soak) start(i int, args ...string) {
	for j, transport := range []string{"tcp/4001", "udp/4001/quic-v1"} {
		if i%3 != j {
			args = append(args, "--listen", fmt.Sprintf("/ip4/10.%d.0.2/%s", i, transport))
		}
	}
	k.servers[i] = k.homes[i].serveOnly(fmt.Sprint("server", i), slices.Concat(args, k.swarm, []string{"--http", "127.0.0.1:0"})...)
}

func (k *soak) status(i int) api.Status {
	return decode[api.Status](k.hub.shell, "status", "--data", fmt.Sprint("server", i))
}

func (k *soak) count(what string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.counts[what]++
}

// harass keeps one server after another in trouble.
func (k *soak) harass(end time.Time, random *rand.Rand) {
	for turn := random.IntN(4); time.Now().Before(end) && !k.t.Failed(); turn++ {
		i := <-k.healthy
		n, kind := k.servers[i], []string{"kill", "freeze", "stop", "outage"}[turn%4]
		// One trouble in twenty outlasts the keep-alive of its connections.
		lasts := time.Duration(500+random.IntN(5000)) * time.Millisecond
		if random.IntN(20) == 0 {
			lasts = min(time.Minute, time.Until(end))
		}
		switch kind {
		case "kill":
			assert.Error(k.t, n.stop(syscall.SIGKILL))
		case "stop":
			assert.NoError(k.t, n.stop(syscall.SIGTERM), n.log())
		case "freeze":
			assert.NoError(k.t, n.cmd.Process.Signal(syscall.SIGSTOP))
		default:
			k.hub.script(fmt.Sprintf("ip link set to%d down", i))
		}
		time.Sleep(lasts)
		switch kind {
		case "kill", "stop":
			k.start(i)
		case "freeze":
			assert.NoError(k.t, n.cmd.Process.Signal(syscall.SIGCONT))
		default:
			k.hub.script(fmt.Sprintf("ip link set to%d up", i))
		}
		k.count(kind)
		time.Sleep(time.Duration(1000+random.IntN(2000)) * time.Millisecond)
		k.healthy <- i
	}
}

// caller returns a function that runs a command as a new client, and demands that it succeeds.
// A stock host takes one new connection in 5 s from an IP address, so each call comes from another.
func (k *soak) caller(subnet int) func(args ...string) (stdout string) {
	home, calls := k.link(subnet), 0
	return func(args ...string) string {
		calls++
		home.script(fmt.Sprintf("ip addr flush dev eth; ip addr add 10.%[1]d.%[2]d.%[3]d/16 dev eth; ip route add default via 10.%[1]d.0.1",
			subnet, 1+calls/200%200, 1+calls%200))
		var out, errs bytes.Buffer
		cmd := home.command(slices.Concat(args, k.swarm)...)
		cmd.Stdout, cmd.Stderr = &out, &errs
		assert.NoError(k.t, cmd.Run(), "%v: %s", args, &errs)
		k.count(args[0])
		time.Sleep(100 * time.Millisecond)
		return out.String()
	}
}

func (k *soak) writeAndRead(end time.Time) {
	call := k.caller(100)
	for i := 0; time.Now().Before(end) && !k.t.Failed(); i++ {
		path := "/ipfs/" + contentOf(soakServers+i)
		name := strings.Fields(call("put", path) + " failed")[0]
		assert.Contains(k.t, call("get", name), path, "a read returns the last write")
	}
}

func (k *soak) search(end time.Time) {
	call := k.caller(101)
	for i := 0; time.Now().Before(end) && !k.t.Failed(); i++ {
		assert.NotEmpty(k.t, call("find-providers", contentOf(i%soakServers)))
	}
}
