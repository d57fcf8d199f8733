// Package released holds programs that were written against a release, and pass there.
// They never change: each must keep compiling and passing with every later release.
package released

import (
	"context"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/coord/serve"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/query"
	"github.com/kadenza-dht/kadenza/record"
	"github.com/kadenza-dht/kadenza/routing"
)

// This file is for a51daa0. Its driver knows only that release's events and commands, and
// sets and reads Yes itself.

const start = kadt.Time(1767225600 * time.Second)

var (
	swarm  = kadt.Private("/released/kad/1.0.0")
	config = kadt.DefaultConfig()
)

func hash(text string) string {
	sum, _ := multihash.Sum([]byte(text), multihash.SHA2_256, -1)
	return string(sum)
}

func newPeer(i int) *kadt.Peer {
	addr := multiaddr.StringCast(fmt.Sprintf("/ip4/10.0.%d.1/tcp/4001", i))
	return kadt.PeerFromInfo(peer.AddrInfo{ID: peer.ID(hash(fmt.Sprint("peer ", i))), Addrs: []multiaddr.Multiaddr{addr}})
}

// longest is a validator that prefers the longer value.
type longest struct{}

func (longest) Validate(string, []byte) error { return nil }

func (longest) Select(_ string, values [][]byte) (best int, _ error) {
	for i, value := range values {
		if len(value) > len(values[best]) {
			best = i
		}
	}
	return best, nil
}

var validators = record.Validators{"v": longest{}}

type network struct {
	t      *testing.T
	now    kadt.Time
	nodes  []*node
	byID   map[peer.ID]*node
	queued []func()
}

type node struct {
	net     *network
	peer    *kadt.Peer
	core    *core.Core
	server  serve.Server
	serving bool
	lastOp  kadt.OpID
	found   []*kadt.Peer
	results map[kadt.OpID]*kadt.Result
}

func (net *network) add() *node {
	n := &node{net: net, peer: newPeer(len(net.nodes)), results: map[kadt.OpID]*kadt.Result{}}
	var err error
	n.core, err = core.New(net.now, core.Params{Self: n.peer.ID(), Swarm: swarm, Config: config, Seed: 1})
	require.NoError(net.t, err)
	store, err := record.Open(context.Background(), record.Params{Self: n.peer.ID(), Swarm: swarm, Config: &config, Validators: validators})
	require.NoError(net.t, err)
	n.server = serve.Server{Swarm: swarm, Config: &config, Store: store, Locate: func(peer.ID) *kadt.Peer { return nil }}
	net.nodes = append(net.nodes, n)
	net.byID[n.peer.ID()] = n
	n.post(kadt.Event{Kind: kadt.Restored})
	return n
}

// advance takes all that is queued before it fires a deadline.
func (net *network) advance(d time.Duration) {
	for end := net.now.Add(d); net.now < end; net.now = net.now.Add(100 * time.Millisecond) {
		for _, n := range net.nodes {
			for len(net.queued) > 0 {
				next := net.queued[0]
				net.queued = net.queued[1:]
				next()
			}
			if due, ok := n.core.Deadline(); ok && due <= net.now {
				n.step(kadt.Event{Kind: kadt.Tick})
			}
		}
	}
}

func (n *node) post(ev kadt.Event) { n.net.queued = append(n.net.queued, func() { n.step(ev) }) }

func (n *node) step(ev kadt.Event) {
	for _, cmd := range n.core.Step(n.net.now, ev, nil) {
		switch cmd.Kind {
		case kadt.Send:
			n.send(cmd)
		case kadt.Judge:
			n.post(kadt.Event{Kind: kadt.Judged, Op: cmd.Op, Verdict: validators.Judge(cmd.Record, cmd.Best, false)})
		case kadt.Supply:
			n.post(kadt.Event{Kind: kadt.Supplied, Peers: []*kadt.Peer{n.net.nodes[0].peer}})
		case kadt.Serve:
			n.serving = cmd.Yes
		case kadt.Load:
			page, err := n.server.Store.LoadPage(cmd.Page)
			n.post(kadt.Event{Kind: kadt.Loaded, Page: page, Peer: n.peer, Yes: err == nil})
		case kadt.Save:
			require.NoError(n.net.t, n.server.Store.SavePage(context.Background(), cmd.Page))
		case kadt.Found:
			if cmd.Peer != nil {
				n.found = append(n.found, cmd.Peer)
			}
		case kadt.Done:
			n.results[cmd.Op] = cmd.Result
		default:
		}
	}
}

func (n *node) send(cmd kadt.Command) {
	to := n.net.byID[cmd.Peer.ID()]
	n.post(kadt.Event{Kind: kadt.Connected, Peer: to.peer})
	to.post(kadt.Event{Kind: kadt.Identified, Peer: n.peer, Yes: n.serving, Inbound: true})
	requests := cmd.Batch
	if requests == nil && cmd.Request != nil {
		requests = []*kadt.Message{cmd.Request}
	}
	outcome := kadt.Event{Kind: kadt.Replied, ID: cmd.ID}
	for _, request := range requests {
		reply := &kadt.Message{}
		if err := to.server.Answer(context.Background(), n.net.now, to.core.Snapshot(), n.peer, request, reply); err != nil {
			outcome = kadt.Event{Kind: kadt.Failed, ID: cmd.ID, Cause: kadt.Refused}
			break
		}
		if request.Type != kadt.AddProvider {
			outcome.Reply = reply
		}
	}
	n.post(outcome)
}

func (n *node) do(task kadt.Task) *kadt.Result {
	n.lastOp++
	n.post(kadt.Event{Kind: kadt.Start, Op: n.lastOp, Task: &task})
	n.net.advance(time.Second)
	result := n.results[n.lastOp]
	require.NotNil(n.net.t, result)
	require.NoError(n.net.t, result.Err)
	return result
}

func TestASwarmOfCoresThatAreDrivenByHand(t *testing.T) {
	net := &network{t: t, now: start, byID: map[peer.ID]*node{}}
	for range 30 {
		net.add()
		net.advance(time.Second)
	}
	writer, reader := net.nodes[7], net.nodes[19]
	require.True(t, writer.serving && writer.core.Status(net.now).Joined)

	require.Len(t, reader.do(kadt.Task{Kind: kadt.TaskClosest, Target: kadt.NewTarget("key")}).Peers, 20)
	require.Len(t, reader.do(kadt.Task{Kind: kadt.TaskFindPeer, Target: writer.peer.Target()}).Peers, 1)
	writer.do(kadt.Task{Kind: kadt.TaskPutValue, Target: kadt.NewTarget("/v/key"), Value: []byte("value")})
	require.Equal(t, "value", string(reader.do(kadt.Task{Kind: kadt.TaskGetValue, Target: kadt.NewTarget("/v/key")}).Value))
	writer.do(kadt.Task{Kind: kadt.TaskProvide, Target: kadt.NewTarget(hash("once")), Peers: []*kadt.Peer{writer.peer}})
	reader.do(kadt.Task{Kind: kadt.TaskFindProviders, Target: kadt.NewTarget(hash("once"))})
	require.Len(t, reader.found, 1)

	kept := []kadt.Item{{Target: kadt.NewTarget("/v/kept"), Value: []byte("alive")}}
	for i := range 50 {
		kept = append(kept, kadt.Item{Target: kadt.NewTarget(hash(fmt.Sprint("kept ", i)))})
	}
	page, err := writer.server.Store.Keep(context.Background(), kept)
	require.NoError(t, err)
	writer.post(kadt.Event{Kind: kadt.Kept, Page: page})
	net.advance(5 * time.Second)
	for _, item := range kept {
		published, err := writer.server.Store.Kept(item.Target.Key)
		require.NoError(t, err)
		require.Equal(t, 20, published.Holders)
	}
}

func TestMachinesThatAreDrivenByHand(t *testing.T) {
	self, peers := newPeer(0), []*kadt.Peer{newPeer(1), newPeer(2), newPeer(3)}
	lookup := query.New(start, &kadt.Task{Target: kadt.NewTarget("key")}, query.Setting{Self: self.Key(), Swarm: &swarm, Config: &config, Seeds: peers})
	var last []kadt.Command
	for _, send := range lookup.Step(start, kadt.Event{Kind: kadt.Start}, nil) {
		last = lookup.Step(start, kadt.Event{Kind: kadt.Replied, Peer: send.Peer, Request: send.Request, Reply: &kadt.Message{Type: kadt.FindNode}}, nil)
	}
	require.ElementsMatch(t, peers, last[0].Result.Peers)

	table := routing.NewTable(self.Target(), swarm, &config)
	routing.NewAdmission(table).Step(start, kadt.Event{Kind: kadt.Restored, Peers: peers, Yes: true}, nil)
	probe := routing.NewProbe(start, table, rand.New(rand.NewPCG(1, 2)))
	require.Len(t, probe.Step(start.Add(config.ProbeAfter), kadt.Event{Kind: kadt.Finished}, nil), 3, "the end of a refresh starts the probes")
}
