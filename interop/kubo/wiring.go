package kubo

import (
	"context"
	"errors"

	boxoprovider "github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo"
	"github.com/libp2p/go-libp2p-kad-dht/provider/keystore"
	"github.com/libp2p/go-libp2p/core/routing"
	"go.uber.org/fx"

	"github.com/kadenza-dht/kadenza/coord"
)

// wiring decorates the parts of one Kubo node.
type wiring struct {
	config *config.Config
	// router is nil until Kubo has asked for a DHT, and stays so on a node that has none.
	router *router
	// sweep is nil unless the node provides through our republishing.
	sweep *provider
}

// wiredStore carries a node's wiring through Kubo's routing constructors, which have no other room for it.
type wiredStore struct {
	datastore.Batching
	wiring *wiring
}

// replaceDHTs changes the constructors among which the daemon chooses by its flags and configuration.
func replaceDHTs() {
	libp2p.DHTOption = dhtOption(coord.ModeAuto)
	libp2p.DHTClientOption = dhtOption(coord.ModeClient)
	libp2p.DHTServerOption = dhtOption(coord.ModeServer)
}

func dhtOption(mode coord.Mode) libp2p.RoutingOption {
	return func(args libp2p.RoutingOptionArgs) (routing.Routing, error) {
		store, ok := args.Datastore.(wiredStore)
		if !ok {
			return nil, errors.New("the kadenza plugin has been initialised, but not injected into this node")
		}
		args.Datastore = store.Batching
		r, err := newRouter(args, store.wiring.config, mode)
		if err != nil {
			return nil, err
		}
		store.wiring.router = r
		return r, nil
	}
}

func (w *wiring) routingOption(construct libp2p.RoutingOption, repository repo.Repo) (_ libp2p.RoutingOption, err error) {
	w.config, err = repository.Config()
	return func(args libp2p.RoutingOptionArgs) (routing.Routing, error) {
		args.Datastore = wiredStore{args.Datastore, w}
		return construct(args)
	}, err
}

// The DHT that Kubo's commands call directly. Asking for it has the host and its routing built.
type (
	dhtClientIn struct {
		fx.In
		Client routing.Routing `name:"dhtc" optional:"true"`
	}
	dhtClientOut struct {
		fx.Out
		Client routing.Routing `name:"dhtc"`
	}
)

func (w *wiring) dhtClient(in dhtClientIn, lifecycle fx.Lifecycle) dhtClientOut {
	if w.router == nil {
		return dhtClientOut{Client: in.Client}
	}
	lifecycle.Append(fx.StopHook(w.router.stop)) // after the host's hook, so that it runs before
	return dhtClientOut{Client: w.router}
}

// provider leaves alone the legacy provider, which calls ProvideMany, and Provide.Enabled=false.
func (w *wiring) provider(original node.DHTProvider, _ dhtClientIn, lifecycle fx.Lifecycle) (_ node.DHTProvider, err error) {
	if w.router == nil {
		return original, nil
	}
	_, fallenBack := original.(*node.NoopProvider)
	sweeps := fallenBack && w.config.Provide.Enabled.WithDefault(config.DefaultProvideEnabled)
	keeps := sweeps && provideInterval(w.config) > 0
	if !keeps {
		// The keys of an earlier run would otherwise be announced for ever.
		lifecycle.Append(fx.StartHook(w.router.dropKeys))
	}
	if !sweeps {
		return original, nil
	}
	w.sweep, err = newProvider(w.router, keeps)
	return w.sweep, err
}

// keystore gives Kubo an empty one to reset and close. The keys are in Kadenza's store.
func (w *wiring) keystore(original *keystore.ResettableKeystore, _ node.DHTProvider) (*keystore.ResettableKeystore, error) {
	if w.sweep == nil {
		return original, nil
	}
	return keystore.NewResettableKeystore(dssync.MutexWrap(datastore.NewMapDatastore()))
}

type strategyIn struct {
	fx.In
	// Keys is nil on a node that is offline, or does not provide.
	Keys boxoprovider.KeyChanFunc `optional:"true"`
}

// keys takes the stream of Provide.Strategy for our provider, and leaves Kubo's keystore none.
func (w *wiring) keys(strategy strategyIn, _ node.DHTProvider) boxoprovider.KeyChanFunc {
	if w.sweep == nil {
		return strategy.Keys
	}
	w.sweep.strategy = strategy.Keys
	return func(context.Context) (<-chan cid.Cid, error) {
		none := make(chan cid.Cid)
		close(none)
		return none, nil
	}
}
