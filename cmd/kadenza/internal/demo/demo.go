// Package demo shows a swarm of real nodes at work on loopback.
package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

const (
	servers = 30
	stopped = 10
)

type member struct {
	*coord.Coordinator
	host host.Host
}

func (m member) stop() error { return errors.Join(m.Close(), m.host.Close()) }

type demo struct {
	// members[0] is the one that all join through, and members[1] publishes.
	members []member
	reader  member
	content cid.Cid
	name    ipns.Name
	record  []byte
	holders []peer.AddrInfo
	changes <-chan coord.ProviderChange
}

// Run prints each step with its time, and stops at the first that fails.
func Run(ctx context.Context, out io.Writer) error {
	hash, err := multihash.Sum([]byte("Hello from Kadenza"), multihash.SHA2_256, -1)
	if err != nil {
		return err
	}
	d := &demo{content: cid.NewCidV1(cid.Raw, hash)}
	defer func() {
		for _, m := range d.members {
			_ = m.stop() // some are stopped already
		}
	}()
	for _, step := range []struct {
		name string
		do   func(context.Context) (string, error)
	}{
		{"start a swarm", d.start}, {"publish a record", d.publish}, {"announce content", d.announce}, {"stop some nodes", d.stopSome},
		{"join a new node", d.joinReader}, {"get the record", d.get}, {"find the provider", d.find},
		{"watch the content", d.watch}, {"a provider comes", d.come}, {"and withdraws", d.withdraw},
	} {
		start := time.Now()
		outcome, err := step.do(ctx)
		if err != nil {
			return fmt.Errorf("could not %s: %w", step.name, err)
		}
		if _, err := fmt.Fprintf(out, "%-18s %6.1f ms  %s\n", step.name, float64(time.Since(start).Microseconds())/1000, outcome); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) join(ctx context.Context, mode coord.Mode) (member, error) {
	h, err := node.NewHost([]ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}, nil, node.DefaultLimits(kadt.ScopeLocal, false), libp2p.DisableMetrics())
	if err != nil {
		return member{}, err
	}
	options := []coord.Option{coord.WithMode(mode), coord.WithLogger(slog.New(slog.DiscardHandler))}
	if len(d.members) > 0 {
		options = append(options, coord.WithBootstrapPeers(*host.InfoFromHost(d.members[0].host)))
	}
	dht, err := coord.New(netadapter.New(h, kadt.Private("/kadenza/demo/kad/1.0.0")), options...)
	if err != nil {
		return member{}, errors.Join(err, h.Close())
	}
	d.members = append(d.members, member{dht, h})
	if len(d.members) > 1 {
		err = dht.WaitJoined(ctx)
	}
	return member{dht, h}, err
}

func (d *demo) start(ctx context.Context) (string, error) {
	for range servers {
		if _, err := d.join(ctx, coord.ModeServer); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("%d servers on loopback have joined", servers), nil
}

func (d *demo) publish(ctx context.Context) (string, error) {
	publisher := d.members[1]
	record, err := ipns.NewRecord(publisher.host.Peerstore().PrivKey(publisher.host.ID()), path.FromCid(d.content), 1, time.Now().Add(time.Hour), time.Minute)
	if err != nil {
		return "", err
	}
	d.record, err = ipns.MarshalRecord(record)
	if err != nil {
		return "", err
	}
	d.name = ipns.NameFromPeer(publisher.host.ID())
	result, err := publisher.PutValueAll(ctx, string(d.name.RoutingKey()), d.record)
	d.holders = result.Peers
	return fmt.Sprintf("%d servers confirmed /ipns/%s", len(result.Peers), d.name), err
}

func (d *demo) announce(ctx context.Context) (string, error) {
	result, err := d.members[1].ProvideAll(ctx, d.content)
	return fmt.Sprintf("%d servers confirmed %s", len(result.Peers), d.content), err
}

// stopSome picks the closest holders of the record, which hurts most.
func (d *demo) stopSome(context.Context) (string, error) {
	count := 0
	for _, holder := range d.holders {
		if i := slices.IndexFunc(d.members, func(m member) bool { return m.host.ID() == holder.ID }); i > 1 && count < stopped {
			if err := d.members[i].stop(); err != nil {
				return "", err
			}
			count++
		}
	}
	return fmt.Sprintf("the %d closest holders of the record are gone", count), nil
}

func (d *demo) joinReader(ctx context.Context) (_ string, err error) {
	d.reader, err = d.join(ctx, coord.ModeClient)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("a client that holds nothing knows %d servers", len(d.reader.Peers())), nil
}

func (d *demo) get(ctx context.Context) (string, error) {
	value, err := d.reader.GetValue(ctx, string(d.name.RoutingKey()))
	if err == nil && !bytes.Equal(value, d.record) {
		err = errors.New("it is not the one that was published")
	}
	return fmt.Sprintf("its signature is good, and it points to /ipfs/%s", d.content), err
}

func (d *demo) find(ctx context.Context) (string, error) {
	providers, err := d.reader.FindProviders(ctx, d.content, 1)
	if err != nil {
		return "", err
	}
	if p := providers[0]; p.ID == d.members[1].host.ID() && len(p.Addrs) > 0 {
		return fmt.Sprintf("%s at %s", p.ID, p.Addrs[0]), nil
	}
	return "", fmt.Errorf("found %s, which is not the publisher", providers[0])
}

func (d *demo) watch(ctx context.Context) (_ string, err error) {
	d.changes, err = d.reader.WatchProviders(ctx, d.content)
	if err != nil {
		return "", err
	}
	return d.await(ctx, d.members[1], false, "the watcher has the present provider, %s")
}

func (d *demo) come(ctx context.Context) (string, error) {
	if err := d.members[0].Provide(ctx, d.content, true); err != nil {
		return "", err
	}
	return d.await(ctx, d.members[0], false, "the watcher is told of %s")
}

func (d *demo) withdraw(ctx context.Context) (string, error) {
	if err := d.members[0].Withdraw(ctx, d.content.Hash()); err != nil {
		return "", err
	}
	return d.await(ctx, d.members[0], true, "the watcher is told that %s has gone")
}

// await takes the watcher's next change, which must be about a member.
func (d *demo) await(ctx context.Context, m member, gone bool, format string) (string, error) {
	change, open := <-d.changes
	switch {
	case !open:
		return "", ctx.Err()
	case change.Provider.ID != m.host.ID() || change.Gone != gone:
		return "", fmt.Errorf("the watcher was told %+v", change)
	default:
		return fmt.Sprintf(format, m.host.ID()), nil
	}
}
