package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/debug"
	"slices"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/control"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/journal/trace"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

// daemon is the serve command.
type daemon struct {
	*app
	swarmFlags
	serveFlags

	tuning input.Tuning
	logger *slog.Logger
	// closers undo what has been set up, last first.
	closers []io.Closer
}

func (a *app) serveCommand() *cobra.Command {
	d := &daemon{app: a}
	cmd := &cobra.Command{
		Use: "serve", Short: "Run a node",
		Long: "Run a node until SIGINT or SIGTERM. It prints its addresses on standard output, and logs on\n" +
			"standard error. With no flags it is a node of the local network, which others join through it.\n" +
			"Every flag can also be a variable such as KADENZA_SWARM_KEY, or a line of the file of --config.",
		Example: "  kadenza serve\n  kadenza serve --data node2" + exampleBootstrap + "\n  kadenza serve --swarm amino --provide cids.txt",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			signal.Ignore(syscall.SIGPIPE) // whoever reads the addresses or the log may go away
			// A crash would exit with 2, like bad usage, after which no supervisor should restart the node.
			debug.SetTraceback("crash")
			if err := d.startLog(); err != nil {
				return err
			}
			err := d.run(cmd.Context())
			if cmd.Context().Err() != nil && errors.Is(err, context.Canceled) {
				d.logger.Info("stopped before it had finished starting", "cause", context.Cause(cmd.Context()))
				err = nil
			}
			for i := len(d.closers) - 1; i >= 0; i-- {
				err = errors.Join(err, d.closers[i].Close())
			}
			return err
		},
	}
	d.addFlags(cmd)
	return cmd
}

func (d *daemon) run(ctx context.Context) error {
	d.data = cmp.Or(d.data, defaultData())
	if _, err := os.Lstat(filepath.Join(d.data, node.SwarmKeyFile)); err == nil {
		d.swarmKey = cmp.Or(d.swarmKey, filepath.Join(d.data, node.SwarmKeyFile))
	}
	m, options, err := d.check(ctx)
	if err != nil {
		return err
	}
	announced, err := d.announced(m)
	if err != nil {
		return err
	}
	if d.printOnly {
		return d.printConfig(m)
	}
	if m.swarmKey != nil {
		d.logger.Info("only peers with the same swarm key can connect", "file", d.swarmKey)
	}
	folder, err := node.OpenFolder(d.data, d.logger)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, folder)
	identity, err := node.EnsureKey(ctx, filepath.Join(d.data, node.IdentityFile), m.swarm.Difficulty)
	if err != nil {
		return err
	}

	if info, err := os.Stat(filepath.Join(d.data, node.IdentityFile)); err == nil && info.Mode()&0o077 != 0 {
		d.logger.Warn("other users can read the identity: make its mode 0600", "file", info.Name())
	}

	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	if m.listen == nil {
		var port int
		m.listen, port = node.DefaultListen(m.swarmKey == nil)
		if port != node.DefaultPort {
			d.logger.Info("the default port is taken, so the node uses others; --listen fixes them", "port", node.DefaultPort)
		}
	}
	hostOptions := []libp2p.Option{libp2p.Identity(identity), libp2p.PrometheusRegisterer(registry), libp2p.EnableNATService()}
	if announced != nil {
		hostOptions = append(hostOptions, libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return slices.Clone(announced) }))
	}
	h, err := node.NewHost(m.listen, m.swarmKey, d.limits, hostOptions...)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, h)
	listener, err := d.listenHTTP(!d.config.has("http"))
	if err != nil {
		return err
	}
	if d.journal != "" {
		file, err := createJournal(d.journal)
		if err != nil {
			return err
		}
		d.closers, options = append(d.closers, file), append(options, coord.WithJournal(file, d.journalMiB<<20))
	}
	dht, err := coord.New(netadapter.New(h, m.swarm), append(slices.Concat(options, m.joining(h)),
		coord.WithDatastore(folder.Store), coord.WithMetrics(registry), coord.WithLogger(d.logger))...)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, dht)
	return d.serve(ctx, running{api.Node{Host: h, DHT: dht, Started: time.Now()}, m.swarm, registry, folder, listener})
}

// running is a node that has been set up.
type running struct {
	api.Node
	swarm    kadt.Swarm
	registry *prometheus.Registry
	folder   *node.Folder
	// http is nil if the port is off.
	http net.Listener
}

// serve answers on the HTTP port and the control socket until life ends, or either fails.
func (d *daemon) serve(life context.Context, r running) error {
	calls, controls := &api.Calls{}, control.NewNode(r.DHT, r.folder, d.logger)
	tasks, ctx := errgroup.WithContext(trace.NewContext(life, calls.Begin))
	if socket, err := control.Listen(d.data); err != nil {
		d.logger.Warn("the data folder cannot hold a socket, so no command can steer the node", "error", err)
	} else {
		tasks.Go(func() error { return controls.Serve(ctx, socket, r.StatusHandler()) })
	}
	address := "off"
	if r.http != nil {
		address = r.http.Addr().String()
		if r.folder.SetHTTP(address) != nil {
			d.logger.Warn("cannot note the HTTP address in the data folder")
		}
		tasks.Go(func() error {
			return api.Serve(ctx, r.http, r.Handler(r.registry, calls, d.httpLookups), d.httpLookups, d.logger)
		})
	}
	for _, addr := range api.Addrs(r.Host) {
		d.printf("%s", addr)
	}
	d.logger.Info("running", "swarm", r.swarm.Protocol, "data", d.data, "http", address, "version", node.Version(), "connections", d.limits.Connections)
	tasks.Go(func() error {
		d.logJoining(ctx, r.DHT)
		return nil
	})
	tasks.Go(func() error { return d.applyLists(ctx, controls) })
	tasks.Go(func() error {
		controls.DropExpiredNames(ctx)
		return nil
	})
	err := tasks.Wait()
	d.logger.Info("stopping", "cause", context.Cause(ctx))
	if life.Err() != nil && r.swarm.RecordsFollow {
		d.handOver(context.WithoutCancel(ctx), r.DHT)
	}
	if life.Err() != nil && d.withdrawTime > 0 {
		d.withdraw(context.WithoutCancel(ctx), r.DHT)
	}
	return err
}

// logJoining logs each time that the node has joined, until ctx ends. The library says when it cannot.
func (d *daemon) logJoining(ctx context.Context, dht *coord.Coordinator) {
	joined := false
	for state := range dht.Watch(ctx) {
		if state.Joined && !joined {
			d.logger.Info("joined", "peers", dht.Status().Peers)
		}
		joined = state.Joined
	}
}

// listenHTTP returns nil if the port is off.
func (d *daemon) listenHTTP(anyPort bool) (net.Listener, error) {
	if d.http == "off" || d.http == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", d.http)
	if err != nil && anyPort {
		listener, err = net.Listen("tcp", "127.0.0.1:0")
	}
	if err != nil {
		return nil, fmt.Errorf("--http: %w", err)
	}
	return listener, nil
}
