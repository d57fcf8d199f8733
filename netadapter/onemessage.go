package netadapter

import (
	"cmp"
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/network"
	"golang.org/x/sync/errgroup"

	"github.com/kadenza-dht/kadenza/kadt"
)

// litep2p reads one message from a stream, and then drops it. To us that looks like a refusal of the
// batch, so the first refusal on a connection is followed by a test of the server's habit.

// streamsApart bounds the streams of one batch that are open at once.
const streamsApart = 8

var errNotListed = errors.New("it does not list the record")

// habit is how many messages a server reads from one stream.
type habit uint8

const (
	untested habit = iota
	readsMany
	readsOne
)

// findHabit asks two questions on one stream, unless that has been done.
func (a *Adapter) findHabit(ctx context.Context, conn network.Conn) habit {
	if known := a.remotes.of(conn.RemotePeer()).habit; known != untested {
		return known
	}
	answered := 0
	err := a.onNewStream(ctx, conn, func(s *stream) error {
		for ; answered < 2; answered++ {
			if _, err := a.exchange(s, &kadt.Command{Request: a.findSelf()}); err != nil {
				return err
			}
		}
		return nil
	})
	switch {
	case err == nil:
		a.remotes.learn(conn, func(shown *acquaintance) { shown.habit = readsMany })
	case answered == 1 && ctx.Err() == nil && !connectionLost(conn, err):
		a.remotes.learn(conn, func(shown *acquaintance) { shown.habit = readsOne })
	}
	return a.remotes.of(conn.RemotePeer()).habit
}

// announceApart gives each record a stream of its own.
func (a *Adapter) announceApart(ctx context.Context, conn network.Conn, id kadt.RequestID, records []*kadt.Message) error {
	streams, rest := errgroup.WithContext(ctx)
	streams.SetLimit(streamsApart)
	progress := a.progressOf(id)
	for i, record := range records {
		if rest.Err() != nil {
			break
		}
		streams.Go(func() error { return a.announceAndCheck(rest, conn, record) })
		if i >= streamsApart {
			progress()
		}
	}
	return cmp.Or(streams.Wait(), ctx.Err())
}

// announceAndCheck reads a record back if its stream has left a doubt. One that the server has
// dropped before our close reached it is reset, whether or not the record was taken.
func (a *Adapter) announceAndCheck(ctx context.Context, conn network.Conn, record *kadt.Message) error {
	err := a.announceOne(ctx, conn, record)
	inDoubt := endedByPeer(conn, err) || (err == nil && lacksAddress(record))
	if !inDoubt {
		return err
	}
	return a.onNewStream(ctx, conn, func(s *stream) error {
		reply, err := a.exchange(s, &kadt.Command{Request: &kadt.Message{Type: kadt.GetProviders, Key: record.Key}})
		if err == nil && !a.listsUs(reply) {
			return errNotListed
		}
		return err
	})
}
