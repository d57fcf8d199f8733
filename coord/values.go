package coord

import (
	"bytes"
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	p2prouting "github.com/libp2p/go-libp2p/core/routing"

	"github.com/kadenza-dht/kadenza/kadt"
)

// PutValue validates a value, keeps it, and stores it on the servers closest to
// its key. It returns once a majority of them has confirmed, and reaches the
// rest in the background, whatever becomes of ctx. With routing.Offline it only
// keeps the value. [Lifetime] shortens its life.
func (c *Coordinator) PutValue(ctx context.Context, key string, value []byte, opts ...p2prouting.Option) error {
	var options p2prouting.Options
	if err := options.Apply(opts...); err != nil {
		return err
	}
	_, err := c.putValue(ctx, key, value, writeMode{offline: options.Offline, whole: options.Other[wholeKey{}] != nil, lifetime: lifetimeOf(&options)})
	return err
}

type wholeKey struct{}

// WaitForAll is the option that has PutValue wait as [Coordinator.PutValueAll] does, which takes no options.
func WaitForAll(options *p2prouting.Options) error {
	setOption(options, wholeKey{}, 1)
	return nil
}

// PutValueAll is [Coordinator.PutValue] that waits for the whole write, slow
// peers included, and says who holds the value.
func (c *Coordinator) PutValueAll(ctx context.Context, key string, value []byte) (Result, error) {
	result, err := c.putValue(ctx, key, value, writeMode{whole: true})
	return publicResult(result), err
}

func (c *Coordinator) putValue(ctx context.Context, key string, value []byte, mode writeMode) (*kadt.Result, error) {
	if err := c.enter(); err != nil {
		return &kadt.Result{}, err
	}
	defer c.running.Done()
	op := &call{task: kadt.Task{Kind: kadt.TaskPutValue, Target: kadt.NewTarget(key), Value: value, Lifetime: mode.lifetime}, whole: mode.whole}
	if err := c.prepareWrite(ctx, op, mode); err != nil {
		return &kadt.Result{}, err
	}
	if mode.offline {
		c.raw.GiveWay(ctx, &op.task)
		return &kadt.Result{}, nil
	}
	return c.run(ctx, op)
}

// GetValue returns the best value under key, once a quorum of valid copies has
// come. Short of that it waits for all who can answer, and a fifth of
// Config.RequestTimeout longer for close servers that are slow. Those of the closest
// servers that lacked it are then sent it.
// If ctx ends first, it returns the best so far with the error.
func (c *Coordinator) GetValue(ctx context.Context, key string, opts ...p2prouting.Option) (best []byte, err error) {
	err = c.search(ctx, key, opts, func(value []byte) { best = value })
	return best, err
}

// SearchValue is [Coordinator.GetValue] that yields each value that is better
// than the last. If there is none, the channel is closed empty.
func (c *Coordinator) SearchValue(ctx context.Context, key string, opts ...p2prouting.Option) (<-chan []byte, error) {
	if _, err := c.readOptions(key, opts); err != nil {
		return nil, err
	}
	return stream(ctx, c, func(emit func([]byte)) error { return c.search(ctx, key, opts, emit) }), nil
}

// readOptions fails if the read cannot begin.
func (c *Coordinator) readOptions(key string, opts []p2prouting.Option) (options p2prouting.Options, err error) {
	if c.life.Err() != nil {
		return options, ErrClosed
	}
	if _, err := c.validators.For(key); err != nil {
		return options, err
	}
	err = options.Apply(opts...)
	return options, err
}

func (c *Coordinator) search(ctx context.Context, key string, opts []p2prouting.Option, emit func([]byte)) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	options, err := c.readOptions(key, opts)
	if err != nil {
		return err
	}
	op := &call{
		// Servers would refuse an expired record, so such a read repairs nothing.
		task:    kadt.Task{Kind: kadt.TaskGetValue, Target: kadt.NewTarget(key), Count: c.quorumOf(&options), ReadOnly: options.Expired},
		expired: options.Expired,
		found:   func(n note) { emit(bytes.Clone(n.record.Value)) },
	}

	if err := c.prepare(ctx, op); err != nil {
		return err
	}
	switch {
	case !options.Offline:
		_, err = c.run(ctx, op)
		return err
	case op.task.Value == nil:
		return p2prouting.ErrNotFound
	default:
		emit(bytes.Clone(op.task.Value))
		return nil
	}
}

// GetPublicKey returns a peer's public key: from its ID, the peerstore, its
// "/pk/" record, or else by connecting to it.
func (c *Coordinator) GetPublicKey(ctx context.Context, id peer.ID) (crypto.PubKey, error) {
	if c.life.Err() != nil {
		return nil, ErrClosed
	}
	keys := c.host.Peerstore()
	if key := keys.PubKey(id); key != nil {
		return key, nil
	}
	value, err := c.GetValue(ctx, p2prouting.KeyForPublicKey(id), Quorum(1))
	if errors.Is(err, p2prouting.ErrNotFound) {
		// The handshake proves the key, and leaves it in the peerstore.
		_, err = c.FindPeer(ctx, id)
		if err == nil && keys.PubKey(id) == nil {
			err = p2prouting.ErrNotFound
		}
		return keys.PubKey(id), err
	}
	if err != nil {
		return nil, err
	}
	key, err := crypto.UnmarshalPublicKey(value)
	if err != nil {
		return nil, err
	}
	return key, keys.AddPubKey(id, key)
}

// HandOver gives the values that this server holds to those that will be closest to them
// without it. Call it before [Coordinator.Close] when a server stops on purpose, with a
// context that bounds the wait. It returns nil once another server has confirmed each value.
// The node goes on as before, and keeps its own copies.
func (c *Coordinator) HandOver(ctx context.Context) error {
	if err := c.enter(); err != nil {
		return err
	}
	defer c.running.Done()
	_, err := c.run(ctx, &call{task: kadt.Task{Kind: kadt.TaskHandOver}})
	return err
}
