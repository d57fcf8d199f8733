package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/routing/http/server"
	"github.com/ipfs/boxo/routing/http/types"
	"github.com/ipfs/boxo/routing/http/types/iter"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/kadenza-dht/kadenza/coord"
)

// maxProviders is the count of a search for providers whose answer is not streamed.
const maxProviders = 100

var (
	errNoProvide = errors.New("a DHT node cannot announce content for another peer")
	errNotBegun  = errors.New("the search could not begin")
)

// router puts a node behind boxo's server.
type router struct{ dht *coord.Coordinator }

func peerRecord(info peer.AddrInfo) *types.PeerRecord {
	record := &types.PeerRecord{Schema: types.SchemaPeer, ID: &info.ID}
	for _, addr := range info.Addrs {
		record.Addrs = append(record.Addrs, types.Multiaddr{Multiaddr: addr})
	}
	return record
}

func peerRecords(infos ...peer.AddrInfo) iter.ResultIter[*types.PeerRecord] {
	return iter.ToResultIter(iter.Map(iter.FromSlice(infos), peerRecord))
}

// providers streams a search.
type providers struct {
	found   <-chan peer.AddrInfo
	current peer.AddrInfo
	// unread says that Next is still to yield current.
	unread bool
	stop   context.CancelFunc
}

func (p *providers) Next() (ok bool) {
	if p.unread {
		p.unread = false
		return true
	}
	p.current, ok = <-p.found
	return ok
}

func (p *providers) Val() iter.Result[types.Record] {
	return iter.Result[types.Record]{Val: peerRecord(p.current)}
}

func (p *providers) Close() error {
	p.stop()
	return nil
}

type streamedKey struct{}

// markStreamed tells the router of the requests that boxo will answer with a stream, which boxo does not.
func markStreamed(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(strings.ToLower(strings.Join(r.Header.Values("Accept"), ",")), "application/x-ndjson") {
			r = r.WithContext(context.WithValue(r.Context(), streamedKey{}, true))
		}
		next.ServeHTTP(w, r)
	})
}

// FindProviders waits for the first provider. Without one, only the search's error says whether
// there are none, which may be cached, or whether it has failed.
func (r router) FindProviders(ctx context.Context, content cid.Cid, _ int) (iter.ResultIter[types.Record], error) {
	var ended *coord.Result
	search, stop := context.WithCancel(coord.OnResult(ctx, func(result coord.Result) { ended = &result }))
	count := maxProviders
	if ctx.Value(streamedKey{}) != nil {
		count = 0
	}
	found := r.dht.FindProvidersAsync(search, content, count)
	if first, ok := <-found; ok {
		return &providers{found: found, current: first, unread: true, stop: stop}, nil
	}
	stop()
	if ctx.Err() != nil {
		return nil, noted(ctx, ctx.Err())
	}
	if ended == nil { // it has not begun, and asking again says why at once
		_, err := r.dht.FindProviders(ctx, content, 1)
		return nil, noted(ctx, cmp.Or(err, errNotBegun))
	}
	return nil, noted(ctx, cmp.Or(ended.Err, routing.ErrNotFound))
}

func (r router) FindPeers(ctx context.Context, id peer.ID, _ int) (iter.ResultIter[*types.PeerRecord], error) {
	// The asker may have transports that we lack, so addresses alone are an answer.
	info, err := r.dht.FindPeer(ctx, id)
	if len(info.Addrs) == 0 && err != nil {
		return nil, noted(ctx, err)
	}
	return peerRecords(info), nil
}

func (r router) GetClosestPeers(ctx context.Context, key cid.Cid) (iter.ResultIter[*types.PeerRecord], error) {
	var result coord.Result
	_, err := r.dht.GetClosestPeers(coord.OnResult(ctx, func(r coord.Result) { result = r }), string(key.Hash()))
	if len(result.Peers) == 0 && err != nil {
		return nil, noted(ctx, err)
	}
	return peerRecords(result.Peers...), nil
}

func (r router) GetIPNS(ctx context.Context, name ipns.Name) (*ipns.Record, error) {
	// A read that runs out of time has still checked the best record so far.
	value, err := r.dht.GetValue(ctx, string(name.RoutingKey()))
	if value == nil {
		return nil, noted(ctx, cmp.Or(err, routing.ErrNotFound))
	}
	return ipns.UnmarshalRecord(value)
}

func (r router) PutIPNS(ctx context.Context, name ipns.Name, record *ipns.Record) error {
	value, err := ipns.MarshalRecord(record)
	if err != nil {
		return fmt.Errorf("encoding the record: %w", err)
	}
	return noted(ctx, r.dht.PutValue(ctx, string(name.RoutingKey()), value))
}

//nolint:staticcheck // the interface demands the deprecated call
func (router) ProvideBitswap(context.Context, *server.BitswapWriteProvideRequest) (time.Duration, error) {
	return 0, errNoProvide
}
