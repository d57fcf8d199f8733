package main

import (
	"fmt"
	"os/exec"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
)

// namespace is a network namespace, which lasts as long as the process that holds it. Links are
// made within namespaces and only lead to others, so no packet reaches the machine's network.
type namespace struct {
	*shell
	pid int
}

func newNamespace(s *shell) namespace {
	needs(s.t, "unshare", "nsenter", "ip")
	holder := exec.Command("unshare", "--net", "sh", "-c", "echo; exec cat")
	_, err := holder.StdinPipe()
	require.NoError(s.t, err)
	ready, err := holder.StdoutPipe()
	require.NoError(s.t, err)
	require.NoError(s.t, holder.Start())
	s.t.Cleanup(func() { _, _ = holder.Process.Kill(), holder.Wait() })
	if _, err := ready.Read(make([]byte, 1)); err != nil {
		s.t.Skip("making a network namespace needs root")
	}
	ns := namespace{s.runUnder("nsenter", fmt.Sprintf("--net=/proc/%d/ns/net", holder.Process.Pid)), holder.Process.Pid}
	ns.script("ip link set lo up")
	return ns
}

func (ns namespace) script(text string) {
	out, err := exec.Command(ns.under[0], ns.under[1], "sh", "-ec", text).CombinedOutput()
	require.NoError(ns.t, err, "%s", out)
}

// behindNAT makes a home at 192.168.1.2, whose router has the public address 15.N.0.2 and forwards
// some ports to 4001.
func behindNAT(internet namespace, n int, forwarded ...int) namespace {
	router, home := newNamespace(internet.shell), newNamespace(internet.shell)
	router.script(fmt.Sprintf(`
		ip link add wan type veth peer name to%[1]d netns %[2]d
		ip link add lan type veth peer name eth netns %[3]d
		ip addr add 15.%[1]d.0.2/24 dev wan; ip link set wan up
		ip addr add 192.168.1.1/24 dev lan; ip link set lan up
		ip route add default via 15.%[1]d.0.1
		echo 1 > /proc/sys/net/ipv4/ip_forward
		nft add table ip nat
		nft add chain ip nat in '{ type nat hook prerouting priority dstnat; }'
		nft add chain ip nat out '{ type nat hook postrouting priority srcnat; }'
		nft add rule ip nat out oifname wan masquerade`, n, internet.pid, home.pid))
	for _, port := range forwarded {
		router.script(fmt.Sprintf("nft add rule ip nat in iifname wan tcp dport %d dnat to 192.168.1.2:4001", port))
	}
	internet.script(fmt.Sprintf("ip addr add 15.%[1]d.0.1/24 dev to%[1]d; ip link set to%[1]d up", n))
	home.script("ip addr add 192.168.1.2/24 dev eth; ip link set eth up; ip route add default via 192.168.1.1")
	return home
}

func TestANodeBehindNATServesOnceItsPortIsForwarded(t *testing.T) {
	t.Parallel()
	needs(t, "nft")
	s := newShell(t)
	internet := newNamespace(s)
	swarm := []string{"--swarm", "/nat/kad/1.0.0", "--scope", "public"}

	// go-libp2p believes an address once four others have seen it.
	for i := range 4 {
		ip := fmt.Sprintf("%d.1.0.1", 11+i)
		internet.script("ip addr add " + ip + "/32 dev lo")
		public := internet.serveOnly(ip, listening("/ip4/"+ip+"/tcp/4001", append(swarm, "--mode", "server")...)...)
		if i == 0 {
			swarm = append(swarm, "--bootstrap", public.addr)
		}
	}
	atHome := listening("/ip4/0.0.0.0/tcp/4001", append(swarm, "--mode", "auto")...)
	forwarded := behindNAT(internet, 1, 4001).serveOnly("forwarded", atHome...)
	announced := behindNAT(internet, 2, 5001).serveOnly("announced", append(atHome, "--announce", "/ip4/15.2.0.2/tcp/5001")...)
	closed := behindNAT(internet, 3).serveOnly("closed", atHome...)

	status := func(data string) api.Status { return decode[api.Status](s, "status", "--data", data) }
	require.Eventually(t, func() bool { return status("forwarded").Serving && status("announced").Serving }, 3*time.Minute, 200*time.Millisecond)
	require.Eventually(t, func() bool { return status("11.1.0.1").Peers == 5 }, time.Minute, 200*time.Millisecond)
	servers := map[string][]string{}
	for _, p := range decode[struct{ Peers []peerJSON }](internet.shell, append([]string{"closest", stranger}, swarm...)...).Peers {
		servers[p.ID] = p.Addrs
	}
	require.Equal(t, []string{"/ip4/15.1.0.2/tcp/4001"}, servers[forwarded.id])
	require.Equal(t, []string{"/ip4/15.2.0.2/tcp/5001"}, servers[announced.id])
	require.NotContains(t, servers, closed.id)
	require.True(t, status("closed").Joined)
	require.False(t, status("closed").Serving)
}
