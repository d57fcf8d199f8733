// Package serve answers one inbound request from a snapshot of the table and
// the stores. A live node and the simulator both call [Server.Answer]. It is low-level:
// programs that embed a DHT want package coord.
//
// It starts no goroutine and reads no clock.
package serve

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
	"github.com/kadenza-dht/kadenza/routing"
)

// ErrMalformed marks a request that breaks the protocol.
var ErrMalformed = errors.New("malformed request")

// Server is what answers depend on, besides the table. It is safe for
// concurrent use.
type Server struct {
	Swarm  kadt.Swarm
	Config *kadt.Config
	// Store is not touched by FIND_NODE and PING.
	Store *record.Store
	// Locate returns a peer with the addresses that the host knows for it, or
	// nil. It is asked about clients, the requester and ourselves too.
	Locate func(peer.ID) *kadt.Peer
}

// Answer fills in reply, reusing its slices. For ADD_PROVIDER the driver sends
// nothing. On an error nothing has changed, and the driver resets the stream.
func (s *Server) Answer(ctx context.Context, now kadt.Time, table *routing.Snapshot, from *kadt.Peer, request, reply *kadt.Message) error {
	*reply = kadt.Message{Type: request.Type, Key: request.Key, Closer: reply.Closer[:0], Providers: reply.Providers[:0]}
	if request.Key == "" && request.Type != kadt.Ping {
		return fmt.Errorf("%w: %v without a key", ErrMalformed, request.Type)
	}
	switch request.Type {
	case kadt.Ping:
		return nil
	case kadt.PutValue:
		return s.putValue(ctx, now, from, request, reply)
	case kadt.AddProvider:
		return s.addProvider(ctx, now, from, request)
	case kadt.FindNode, kadt.GetValue, kadt.GetProviders:
	default:
		return fmt.Errorf("%w: unknown type %v", ErrMalformed, request.Type)
	}

	if request.Type == kadt.GetProviders && len(request.Withdraws) > 0 {
		return s.withdraw(ctx, now, from, request, reply)
	}
	key := kadt.KeyOf(request.Key)
	reply.Closer = s.closer(reply.Closer, table, key, from, request.Locality)
	var err error
	switch {
	case request.Watch != nil && request.Type != kadt.FindNode:
		err = s.watch(now, table, key, request, reply)
	case request.Type == kadt.GetValue:
		reply.Record, err = s.Store.GetValue(now, request.Key)
	case request.Type == kadt.GetProviders:
		return s.getProviders(now, key, request.Locality, reply)
	default:
		s.addTarget(key, request.Locality, reply)
		reply.Undialable = key == from.Key() && table.Undialable(key)
	}
	reply.Closer = shorten(reply.Closer, s.roomForCloser(reply))
	return err
}

// addTarget completes the reply to a FIND_NODE with the peer that is sought.
func (s *Server) addTarget(key kadt.Key, locality kadt.Locality, reply *kadt.Message) {
	id := peer.ID(reply.Key)
	reply.Key = ""
	if len(reply.Closer) > 0 && reply.Closer[0].Key() == key {
		return
	}
	if target := s.Locate(id); target != nil {
		target = s.Swarm.Reachable(target).Across(locality)
		if len(target.Addrs()) > 0 {
			reply.Closer = slices.Insert(reply.Closer, 0, target)
		}
	}
}

func (s *Server) putValue(ctx context.Context, now kadt.Time, from *kadt.Peer, request, reply *kadt.Message) error {
	if request.Record == nil || request.Record.Key != request.Key {
		return fmt.Errorf("%w: PUT_VALUE without a record under its key", ErrMalformed)
	}
	needed, err := s.Store.Offer(ctx, now, from.ID(), request.Record)
	reply.Record = &kadt.Record{Key: request.Key, Value: request.Record.Value, Received: now, Stamp: needed}
	return err
}

func (s *Server) addProvider(ctx context.Context, now kadt.Time, from *kadt.Peer, request *kadt.Message) error {
	for _, p := range request.Providers {
		if p.ID() == from.ID() {
			return s.Store.Announce(ctx, now, p, request)
		}
	}
	return fmt.Errorf("%w: ADD_PROVIDER does not name its sender", ErrMalformed)
}

func (s *Server) withdraw(ctx context.Context, now kadt.Time, from *kadt.Peer, request, reply *kadt.Message) error {
	if request.Stamp == 0 {
		return fmt.Errorf("%w: a withdrawal without a stamp", ErrMalformed)
	}
	reply.Key, reply.Withdrew = "", true
	return s.Store.Withdraw(ctx, now, from.ID(), request)
}
