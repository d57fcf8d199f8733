package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/netadapter"
)

const (
	defaultHTTP = "127.0.0.1:4080"
	// defaultHandOver ends before Docker's ten seconds between SIGTERM and SIGKILL do.
	defaultHandOver = 8 * time.Second
)

// daemon is the serve command.
type daemon struct {
	*app
	swarmFlags
	data, http, mode   string
	provide, unprovide string
	journal            string
	journalMiB         int64
	handOverTime       time.Duration
	oneHop, verbose    bool

	logger *slog.Logger
	// closers undo what has been set up, last first.
	closers []io.Closer
}

func (a *app) serveCommand() *cobra.Command {
	d := &daemon{app: a}
	cmd := &cobra.Command{
		Use: "serve", Short: "Run a node",
		Long: "Run a node until SIGINT or SIGTERM. It prints its addresses on standard output, and logs on\n" +
			"standard error. With no flags it is a node of the local network, which others join through it.",
		Example: "  kadenza serve\n  kadenza serve --data node2" + exampleBootstrap + "\n  kadenza serve --swarm amino --provide cids.txt",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			err := d.run(cmd)
			if cmd.Context().Err() != nil && errors.Is(err, context.Canceled) {
				err = nil
			}
			for i := len(d.closers) - 1; i >= 0; i-- {
				err = errors.Join(err, d.closers[i].Close())
			}
			return err
		},
	}
	d.add(cmd, fmt.Sprintf("TCP and QUIC on port %d of all interfaces", node.DefaultPort))
	flags := cmd.Flags()
	flags.StringVar(&d.data, "data", "", "the `DIR` for the identity and the store (default ~/.kadenza)")
	flags.StringVar(&d.http, "http", defaultHTTP, "the `HOST:PORT` of the HTTP API, or \"off\"; without a host it is on loopback")
	flags.StringVar(&d.mode, "mode", "", "server, client or auto (default auto on amino, and otherwise server)")
	flags.BoolVar(&d.oneHop, "one-hop", false, "keep a view of the whole swarm, so that lookups begin at their closest servers")
	flags.StringVar(&d.provide, "provide", "", "a `FILE` of CIDs, one on each line, to announce from now on; - is standard input")
	flags.StringVar(&d.unprovide, "unprovide", "", "a `FILE` of CIDs to stop announcing")
	flags.StringVar(&d.journal, "journal", "", "record the node's events in `FILE`, for replay")
	flags.Int64Var(&d.journalMiB, "journal-limit", 256, "stop the journal at this many `MiB`")
	flags.DurationVar(&d.handOverTime, "hand-over", defaultHandOver, "the longest `TIME` for handing values to other servers when stopped; 0 is off, as on amino")
	flags.BoolVar(&d.verbose, "verbose", false, "log at debug level")
	return cmd
}

func (d *daemon) run(cmd *cobra.Command) error {
	level := map[bool]slog.Level{true: slog.LevelDebug, false: slog.LevelInfo}[d.verbose]
	d.logger = slog.New(slog.NewTextHandler(d.stderr, &slog.HandlerOptions{Level: level}))
	m, options, err := d.check(cmd)
	if err != nil {
		return err
	}
	if d.data == "" {
		d.data = defaultData()
	}
	folder, err := node.OpenFolder(d.data, d.logger)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, folder)
	identity, err := node.EnsureKey(cmd.Context(), filepath.Join(d.data, node.IdentityFile), m.swarm.Difficulty)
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
		m.listen, port = node.DefaultListen()
		if port != node.DefaultPort {
			d.logger.Info("the default port is taken, so the node uses others; --listen fixes them", "port", node.DefaultPort)
		}
	}
	h, err := node.NewHost(m.listen, libp2p.Identity(identity), libp2p.PrometheusRegisterer(registry), libp2p.EnableNATService())
	if err != nil {
		return err
	}
	d.closers = append(d.closers, h)
	listener, err := d.listenHTTP(!cmd.Flags().Changed("http"))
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
	dht, err := coord.New(netadapter.New(h, m.swarm), append(options, coord.WithBootstrapPeers(m.bootstrap...),
		coord.WithDatastore(folder.Store), coord.WithMetrics(registry), coord.WithLogger(d.logger))...)
	if err != nil {
		return err
	}
	d.closers = append(d.closers, dht)

	tasks, ctx := errgroup.WithContext(cmd.Context())
	address := "off"
	if listener != nil {
		address = listener.Addr().String()
		if folder.SetHTTP(address) != nil {
			d.logger.Warn("cannot note the HTTP address in the data folder, so `kadenza status` needs --http")
		}
		tasks.Go(func() error { return api.Serve(ctx, listener, api.Handler(h, dht, registry), d.logger) })
	}
	for _, addr := range api.Addrs(h) {
		d.printf("%s", addr)
	}
	d.logger.Info("running", "swarm", m.swarm.Protocol, "data", d.data, "http", address)
	tasks.Go(func() error {
		if err := d.applyKeyLists(ctx, dht, m.swarm); err != nil {
			return err
		}
		<-ctx.Done()
		return nil
	})
	err = tasks.Wait()
	if cmd.Context().Err() != nil && m.swarm.RecordsFollow {
		d.handOver(context.WithoutCancel(ctx), dht)
	}
	return err
}

// handOver gives the node's values to other servers. They stay in its own store too, so a
// failure is no reason for another exit code.
func (d *daemon) handOver(ctx context.Context, dht *coord.Coordinator) {
	status := dht.Status()
	if d.handOverTime == 0 || status.Values == 0 || !status.Serving {
		return
	}
	if status.Peers == 0 {
		d.logger.Warn("no other server is known, so the values are in the data folder alone", "values", status.Values)
		return
	}
	d.logger.Info("handing values over; a second signal stops at once", "values", status.Values, "limit", d.handOverTime)
	ctx, cancel := context.WithTimeout(ctx, d.handOverTime)
	defer cancel()
	if err := dht.HandOver(ctx); err != nil {
		d.logger.Warn("the hand-over is incomplete", "error", err)
		return
	}
	d.logger.Info("other servers have all values")
}

// check refuses bad input before anything has changed.
func (d *daemon) check(cmd *cobra.Command) (m membership, options []coord.Option, err error) {
	m, err = d.resolve(cmd)
	if err != nil {
		return m, nil, err
	}
	if d.mode != "" {
		mode, ok := map[string]coord.Mode{"server": coord.ModeServer, "client": coord.ModeClient, "auto": coord.ModeAuto}[d.mode]
		if !ok {
			return m, nil, usagef("--mode is %.40q: want server, client or auto", d.mode)
		}
		options = append(options, coord.WithMode(mode))
	}
	if d.oneHop {
		options = append(options, coord.WithOneHop())
	}
	if d.journalMiB < 1 || d.journalMiB > 1<<30 {
		return m, nil, usagef("--journal-limit is %d: want 1 to %d MiB", d.journalMiB, 1<<30)
	}
	if d.handOverTime < 0 {
		return m, nil, usagef("--hand-over is %v: want 0 or more", d.handOverTime)
	}
	if d.http != "off" && d.http != "" {
		d.http, err = hostAndPort(d.http)
		if err != nil {
			return m, nil, err
		}
	}
	return m, options, errors.Join(checkKeyList(cmd.Context(), d.provide, m.swarm), checkKeyList(cmd.Context(), d.unprovide, m.swarm))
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
