// Package kubo is a Kubo plugin that makes Kadenza the node's DHT. docs/kubo.md is its manual.
//
// Kubo has no interface for a DHT: it looks for go-libp2p-kad-dht's types. So the plugin steps
// in at four places:
//
//   - router.go stands where Kubo builds its DHT, for every Routing.Type that has one.
//   - provider.go takes the place of the provider that does nothing, which Kubo falls back to.
//   - commands.go answers the commands that read the DHT's state.
//   - gateway.go gives the gateway's route for the closest peers a DHT of the type that it wants.
package kubo

import (
	"context"
	"log/slog"
	"sync"

	logging "github.com/ipfs/go-log/v2"
	"github.com/ipfs/kubo/commands"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/plugin"
	"go.uber.org/fx"
)

// Plugins is for Kubo's loader.Preload, or its preload list.
var Plugins = []plugin.Plugin{&kadenza{}}

const name = "kadenza"

type kadenza struct {
	patched sync.Once
	// daemon is nil unless the daemon command runs.
	daemon *commands.Context
}

var (
	_ plugin.PluginFx             = (*kadenza)(nil)
	_ plugin.PluginDaemonInternal = (*kadenza)(nil)
)

func (*kadenza) Name() string    { return name }
func (*kadenza) Version() string { return "0.1.0" }

// Init is not called if the configuration disables the plugin, which leaves Kubo as it was.
func (k *kadenza) Init(*plugin.Environment) error {
	k.patched.Do(func() {
		logging.Logger(name) // so that `ipfs log level` knows it
		replaceDHTs()
		replaceCommands()
		watchDaemon(func(env *commands.Context) { k.daemon = env })
	})
	return nil
}

// Options is called for every node that Kubo builds, offline ones too.
func (*kadenza) Options(info core.FXNodeInfo) ([]fx.Option, error) {
	w := &wiring{}
	return append(info.FXOptions, fx.Decorate(w.routingOption, w.dhtClient, w.provider, w.keystore, w.keys)), nil
}

// Start is called for the daemon's node.
func (k *kadenza) Start(n *core.IpfsNode) error {
	if r, ok := n.DHTClient.(*router); ok && k.daemon != nil {
		standInForGateway(k.daemon, n, r)
	}
	return nil
}

func logger() *slog.Logger {
	return slog.New(errorsAsText{slog.Default().Handler()}).With("logger", name)
}

// errorsAsText keeps errors from go-log's handler, which writes them as "{}".
type errorsAsText struct{ slog.Handler }

func (h errorsAsText) WithAttrs(attrs []slog.Attr) slog.Handler {
	return errorsAsText{h.Handler.WithAttrs(attrs)}
}

func (h errorsAsText) Handle(ctx context.Context, original slog.Record) error {
	record := slog.NewRecord(original.Time, original.Level, original.Message, original.PC)
	for attr := range original.Attrs {
		if err, ok := attr.Value.Any().(error); ok {
			attr.Value = slog.StringValue(err.Error())
		}
		record.AddAttrs(attr)
	}
	return h.Handler.Handle(ctx, record)
}
