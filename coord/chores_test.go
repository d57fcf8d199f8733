package coord

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

func TestChoresStayBoundedWhileNobodyDoesThem(t *testing.T) {
	q := newChoreQueue()
	stays, leaves := kadtest.Peer(0), kadtest.Peer(1)
	q.add(kadt.NewAdded(stays, true))
	q.add(kadt.Command{Kind: kadt.Removed, Peer: leaves})
	for i := 2; i < 1000; i++ {
		q.add(kadt.NewAdded(kadtest.Peer(i), false))
		q.add(kadt.NewServe(i%2 == 0))
		q.add(kadt.Command{Kind: kadt.Removed, Peer: kadtest.Peer(i)})
	}
	require.Equal(t, []kadt.Command{kadt.NewAdded(stays, true), {Kind: kadt.Removed, Peer: leaves}, kadt.NewServe(false)}, q.take())

	for i := range maxQueued + 10 {
		q.add(kadt.Command{Kind: kadt.Disconnect, Peer: kadtest.Peer(i)})
	}
	q.add(kadt.NewServe(true))
	queued := q.take()
	require.Len(t, queued, maxQueued+1)
	require.True(t, queued[maxQueued].StartsServing(), "only a Disconnect may be dropped")
}

func TestLoadsAndSavesKeepTheirOrderAndOnlyTheLastTableIsSaved(t *testing.T) {
	q := newChoreQueue()
	save, load := kadt.Command{Kind: kadt.Save, Page: &kadt.Page{}}, kadt.Command{Kind: kadt.Load, Page: &kadt.Page{}}
	last := kadt.Command{Kind: kadt.SaveTable, Peers: []*kadt.Peer{kadtest.Peer(2)}}
	for _, cmd := range []kadt.Command{save, {Kind: kadt.SaveTable}, load, save, last, load} {
		q.add(cmd)
	}
	require.Equal(t, []kadt.Command{save, last, load, save, load}, q.take())
}
