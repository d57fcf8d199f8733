package kubo

import (
	"fmt"
	"time"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/go-libdht/kad/key/bitstr"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/commands/cmdutils"
	"github.com/libp2p/go-libp2p-kad-dht/provider/stats"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/kadt"
)

// offlineAfter is how long after its start a node may still be reaching Amino's bootstrap peers.
const offlineAfter = time.Minute

// provideStats is the answer of `ipfs provide stat`. docs/kubo.md lists the figures that stay zero.
type provideStats struct{ Sweep stats.Stats }

func (p *provider) emitStats(_ *core.IpfsNode, req *cmds.Request, out cmds.ResponseEmitter) error {
	onLAN, _ := req.Options["lan"].(bool)
	return emitAsKubo(req, out, provideStats{p.stats(onLAN)})
}

func (p *provider) stats(onLAN bool) (s stats.Stats) {
	node, announced := p.dht.amino(), &p.once.onAmino
	if onLAN {
		node, announced = p.dht.lan(), &p.once.onLAN
	}
	status, now := node.Status(), time.Now()
	sweep := status.Republishing
	// Scripts wait for an empty queue, which they would do for ever on a node that has only its LAN.
	onlyLAN := connectivity(&status) == "offline" && (!p.dht.seeksAmino || now.Sub(p.began) > offlineAfter)
	waiting, announcing := p.queue(onLAN || onlyLAN)

	s.Closed = p.life.Err() != nil
	s.Connectivity.Status = connectivity(&status)
	s.Queues.PendingKeyProvides = waiting
	s.Operations.Ongoing.KeyProvides, s.Operations.Ongoing.KeyReprovides = int(announcing), sweep.Renewing
	s.Operations.Past.KeysProvided = int64(sweep.Published) + announced.Load()
	s.Operations.Past.KeysFailed, s.Operations.Past.RecordsProvided = int64(sweep.Failed), int64(sweep.Copies)
	s.Network.ReplicationFactor = kadt.DefaultConfig().BucketSize
	if sweep.Published > 0 {
		s.Network.AvgHolders = float64(sweep.Copies) / float64(sweep.Published)
	}
	s.Timing.Uptime, s.Timing.ReprovidesInterval = now.Sub(p.began), p.dht.interval
	s.Schedule.Keys = int64(status.Kept)
	if status.Kept > 0 {
		s.Timing.CurrentTimeOffset, s.Timing.CycleStart = sweep.Offset, now.Add(-sweep.Offset)
	}
	if status.Kept > 0 && sweep.Depth > 0 {
		s.Schedule.Regions, s.Schedule.AvgPrefixLength = 1<<sweep.Depth, float64(sweep.Depth)
		s.Schedule.NextReprovideAt = now.Add(sweep.NextIn)
		s.Schedule.NextReprovidePrefix = bitstr.Key(fmt.Sprintf("%064b", sweep.Next)[:sweep.Depth])
	}
	return s
}

// queue counts the keys that a swarm has not taken yet.
//
// A key is counted where it goes before it is taken off where it was. So the counts are read in the
// order of its way, and no script is told too early that the queue is empty.
func (p *provider) queue(onLAN bool) (waiting, announcing int64) {
	all, node := p.unstored.Load()+p.once.fresh.size.Load(), p.dht.lan()
	announcing = p.once.fresh.announcing.Load()
	if !onLAN {
		all, announcing, node = all+p.once.owed.size.Load(), announcing+p.once.owed.announcing.Load(), p.dht.amino()
	}
	status := node.Status()
	announcing += int64(status.Republishing.Announcing)
	return max(all+int64(status.Pending)-announcing, 0), announcing
}

func connectivity(status *coord.Status) string {
	switch {
	case status.Joined:
		return "online"
	case status.Peers > 0:
		return "disconnected"
	default:
		return "offline"
	}
}

// table is one answer of `ipfs stats dht`.
type (
	table struct {
		Name    string
		Buckets []bucket
	}
	bucket struct {
		LastRefresh string
		Peers       []tablePeer
	}
	tablePeer struct {
		ID                                        string
		Connected                                 bool
		AgentVersion, LastUsefulAt, LastQueriedAt string
	}
)

func (r *router) emitTables(n *core.IpfsNode, req *cmds.Request, out cmds.ResponseEmitter) error {
	names := req.Arguments
	if len(names) == 0 {
		names = []string{"wan", "lan"}
	}
	nodes := map[string]*coord.Coordinator{"wan": r.amino(), "wanserver": r.amino(), "lan": r.lan(), "lanserver": r.lan()}
	for _, name := range names {
		if nodes[name] == nil {
			return cmds.Errorf(cmds.ErrClient, "unknown dht type: %s", name)
		}
		if err := emitAsKubo(req, out, table{name, bucketsOf(nodes[name], n)}); err != nil {
			return err
		}
	}
	return nil
}

func bucketsOf(node *coord.Coordinator, n *core.IpfsNode) []bucket {
	answered := map[peer.ID]time.Time{}
	for _, server := range node.KnownServers() {
		answered[server.Peer.ID] = server.Answered
	}
	buckets, self, refreshed := []bucket{}, kadt.KeyOf(string(n.Identity)), timestamp(node.Status().Refreshed)
	for _, p := range node.Peers() {
		i := self.CommonPrefixLength(kadt.KeyOf(string(p.ID)))
		for len(buckets) <= i {
			buckets = append(buckets, bucket{LastRefresh: refreshed})
		}
		stated, _ := n.Peerstore.Get(p.ID, "AgentVersion") // a peer need not have one
		agent, _ := stated.(string)
		buckets[i].Peers = append(buckets[i].Peers, tablePeer{
			ID: p.ID.String(), Connected: n.PeerHost.Network().Connectedness(p.ID) == network.Connected,
			AgentVersion: cmdutils.CleanAndTrim(agent), LastUsefulAt: timestamp(answered[p.ID]), LastQueriedAt: timestamp(answered[p.ID]),
		})
	}
	return buckets
}

func timestamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Format(time.RFC3339)
}
