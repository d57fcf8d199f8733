package proptest

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/datadriven"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

// In a transcript, each directive is an event and its output is the commands.
// Peers are named by their distance from the one key: p1 is the closest.
//
//	new [k= alpha= beta= in-flight= dials= connections= defence] [table=(PEERS)]
//	start KIND [count=] [value=] [target=PEER]
//	cancel op=
//	reply PEER [closer=(PEERS)] [value=] [providers=(PEERS)]
//	fail PEER cause=
//	judged op= verdict=
//	supplied [peers=(PEERS)]
//	connected PEER [ours]
//	identified PEER [client]
//	wait      moves on to the next deadline that has any effect
//	status
func TestTranscripts(t *testing.T) {
	datadriven.Walk(t, "testdata/transcripts", func(t *testing.T, path string) {
		s := &script{}
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			s.t, s.d, s.out = t, d, nil
			s.run()
			if len(s.out) == 0 {
				return "nothing"
			}
			return strings.Join(s.out, "\n")
		})
	})
}

var (
	theKey = kadt.NewTarget("/v/key")
	ranked = kadtest.Nearest(theKey.Key, 30)
)

type script struct {
	t     *testing.T
	d     *datadriven.TestData
	out   []string
	core  *core.Core
	now   kadt.Time
	ops   kadt.OpID
	sends []kadt.Command
}

func (s *script) run() {
	ev := kadt.Event{Op: kadt.OpID(s.number("op", 0))}
	switch s.d.Cmd {
	case "new":
		s.create()
		return
	case "status":
		status := s.core.Status(s.now)
		s.out = append(s.out, fmt.Sprintf("joined=%v table=%s suspects=%d", status.Joined, names(kadtest.Sorted(theKey.Key, status.Table)), status.Suspects))
		return
	case "wait":
		for len(s.out) == 0 {
			s.now, _ = s.core.Deadline()
			s.step(ev)
		}
		s.out = slices.Insert(s.out, 0, fmt.Sprint("at ", s.now.Sub(kadtest.Epoch)))
		return
	case "start":
		s.ops++
		ev = kadt.Event{Kind: kadt.Start, Op: s.ops, Task: s.task()}
	case "cancel":
		ev.Kind = kadt.Cancel
	case "reply", "fail":
		ev = s.outcome()
	case "judged":
		ev.Kind, ev.Verdict = kadt.Judged, kadt.Verdict(slices.Index([]string{"invalid", "worse", "better", "tied"}, s.word("verdict")))
	case "supplied":
		ev.Kind, ev.Peers = kadt.Supplied, s.peers("peers")
	case "connected":
		ev = kadt.NewConnected(s.peer(s.d.CmdArgs[0].Key), s.d.HasArg("ours"))
	case "identified":
		ev = kadt.NewIdentified(s.peer(s.d.CmdArgs[0].Key), !s.d.HasArg("client"), false)
	default:
		s.t.Fatalf("unknown directive %q", s.d.Cmd)
	}
	s.step(ev)
}

func (s *script) create() {
	params := core.Params{Self: kadtest.ID(0), Swarm: kadt.Private("/test"), Config: kadt.DefaultConfig()}
	cfg := &params.Config
	cfg.BucketSize, cfg.Alpha, cfg.Beta = s.number("k", 3), s.number("alpha", 2), s.number("beta", 2)
	cfg.MaxInFlight, cfg.DialsPerSecond, cfg.RefreshInterval = s.number("in-flight", 100), s.number("dials", 100), 1000*time.Hour
	cfg.MaxConnections = s.number("connections", 0)
	cfg.RegionDefence = s.d.HasArg("defence")
	var err error
	s.now = kadtest.Epoch
	s.core, err = core.New(s.now, params)
	require.NoError(s.t, err)
	s.step(kadt.NewRestored(s.peers("table"), true))
	if s.d.HasArg("table") {
		s.step(kadt.Event{Kind: kadt.Supplied})
	}
}

func (s *script) task() *kadt.Task {
	task := &kadt.Task{Target: theKey, Count: s.number("count", 0)}
	for task.Kind.String() != s.d.CmdArgs[0].Key {
		task.Kind++
		require.LessOrEqual(s.t, task.Kind, kadt.TaskJoin)
	}
	if s.d.HasArg("value") {
		task.Value = []byte(s.word("value"))
	}
	if s.d.HasArg("target") {
		task.Target = s.peers("target")[0].Target()
	}
	return task
}

// outcome settles the oldest request to a peer.
func (s *script) outcome() kadt.Event {
	i := slices.IndexFunc(s.sends, func(cmd kadt.Command) bool { return cmd.Peer.ID() == s.peer(s.d.CmdArgs[0].Key).ID() })
	require.GreaterOrEqual(s.t, i, 0, "%s: no request to that peer is out", s.d.Pos)
	send := s.sends[i]
	s.sends = slices.Delete(s.sends, i, i+1)
	ev := kadt.Event{Kind: kadt.Replied, ID: send.ID}
	if s.d.Cmd == "fail" {
		causes := map[string]kadt.Cause{"unreachable": kadt.Unreachable, "refused": kadt.Refused, "aborted": kadt.Aborted, "limited": kadt.Limited}
		require.Contains(s.t, causes, s.word("cause"))
		ev.Kind, ev.Cause = kadt.Failed, causes[s.word("cause")]
	} else if send.Request != nil {
		ev.Reply = &kadt.Message{Type: send.Request.Type, Record: send.Request.Record, Closer: s.peers("closer"), Providers: s.peers("providers")}
		if s.d.HasArg("value") {
			ev.Reply.Record = &kadt.Record{Key: send.Request.Key, Value: []byte(s.word("value"))}
		}
	}
	return ev
}

func (s *script) step(ev kadt.Event) {
	for _, cmd := range s.core.Step(s.now, ev, nil) {
		words := []string{cmd.Kind.String()}
		if cmd.Op != 0 {
			words = append(words, fmt.Sprint("op=", cmd.Op))
		}
		switch cmd.Kind {
		case kadt.Send:
			s.sends = append(s.sends, cmd)
		case kadt.Abort:
			cmd.Peer = s.sends[slices.IndexFunc(s.sends, func(send kadt.Command) bool { return send.ID == cmd.ID })].Peer
		}
		s.out = append(s.out, strings.Join(append(words, describe(cmd)...), " "))
	}
}

func describe(cmd kadt.Command) (words []string) {
	if cmd.Peer != nil {
		words = append(words, strings.Trim(names([]*kadt.Peer{cmd.Peer}), "()"))
	}
	if m := cmd.Request; m != nil {
		words = append(words, m.Type.String())
		if m.Key == string(kadtest.ID(0)) {
			words = append(words, "for ourselves")
		} else if m.Key != theKey.Preimage {
			words = append(words, "for another key")
		}
		cmd.Record = m.Record
	} else if cmd.Kind == kadt.Send {
		words = append(words, "connect")
	}
	if cmd.Record != nil {
		words = append(words, string(cmd.Record.Value))
	}
	if r := cmd.Result; r != nil {
		if len(r.Peers) > 0 {
			words = append(words, names(r.Peers))
		}
		if r.Value != nil {
			words = append(words, string(r.Value))
		}
		if r.Err != nil {
			text := "error: " + r.Err.Error()
			for i, p := range ranked {
				text = strings.ReplaceAll(text, p.String(), fmt.Sprint("p", i+1))
			}
			words = append(words, text)
		}
	}
	return words
}

func names(peers []*kadt.Peer) string {
	var all []string
	for _, p := range peers {
		all = append(all, fmt.Sprint("p", slices.IndexFunc(ranked, is(p))+1))
	}
	return "(" + strings.Join(all, ",") + ")"
}

func (s *script) word(key string) (value string) {
	s.d.MaybeScanArgs(s.t, key, &value)
	return value
}

func (s *script) number(key string, value int) int {
	s.d.MaybeScanArgs(s.t, key, &value)
	return value
}

func (s *script) peer(name string) *kadt.Peer {
	rank, err := strconv.Atoi(strings.TrimPrefix(name, "p"))
	require.NoError(s.t, err)
	return ranked[rank-1]
}

func (s *script) peers(key string) (peers []*kadt.Peer) {
	arg, _ := s.d.Arg(key)
	for _, name := range arg.Vals {
		peers = append(peers, s.peer(name))
	}
	return peers
}
