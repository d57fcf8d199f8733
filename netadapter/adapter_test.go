package netadapter

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/testnet"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter/pb"
)

func TestPeersThatCallOnceLeaveNothingBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		net := testnet.InMemory(t)
		a := New(net.Host(), kadt.Amino())
		require.NoError(t, a.Open(new(kadt.DefaultConfig()), Node{
			Deliver: func(kadt.Event) {},
			Answer:  func(_ *kadt.Peer, request, reply *kadt.Message) error { *reply = *request; return nil },
		}))
		defer a.Close()
		a.Serve(true)
		require.Error(t, a.Open(nil, Node{}), "an adapter serves one node")

		remembered := func() int {
			synctest.Wait()
			return len(a.remotes.byID) + len(a.inbound.streams) + len(a.inbound.perPeer)
		}
		for range 50 {
			caller := net.Host()
			_, err := testnet.Ask(t, caller, a.Host(), kadt.Amino().Protocol, &pb.Message{Type: pb.Message_PING})
			require.NoError(t, err)
			require.Positive(t, remembered())
			require.NoError(t, caller.Close())
		}
		time.Sleep(time.Minute)
		require.Zero(t, remembered())
	})
}
