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
	"slices"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/control"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/internal/journal/trace"
	"github.com/kadenza-dht/kadenza/kadt"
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
	data, http, mode                            string
	provide, unprovide                          startList
	announce, namespaces                        []string
	journal                                     string
	journalMiB                                  int64
	handOverTime, withdrawTime, provideLifetime time.Duration
	oneHop, verbose                             bool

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
			signal.Ignore(syscall.SIGPIPE) // whoever reads the addresses or the log may go away
			err := d.run(cmd)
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
	d.add(cmd, fmt.Sprintf("TCP and QUIC on port %d of all interfaces", node.DefaultPort))
	flags := cmd.Flags()
	flags.StringVar(&d.data, "data", "", "the `DIR` for the identity and the store (default ~/.kadenza)")
	flags.StringVar(&d.http, "http", defaultHTTP, "the `HOST:PORT` of the HTTP API, or \"off\"; without a host it is on loopback")
	flags.StringVar(&d.mode, "mode", "", "server, client or auto (default auto on amino, and otherwise server)")
	flags.BoolVar(&d.oneHop, "one-hop", false, "keep a view of the whole swarm, so that lookups begin at their closest servers")
	flags.StringArrayVar(&d.provide.sources, "provide", nil, "a CID, service:NAME, or a `FILE` that lists CIDs, to announce from now on; - is standard input; may be repeated")
	flags.StringArrayVar(&d.unprovide.sources, "unprovide", nil, "a CID, service:NAME, or a `FILE` that lists CIDs, to withdraw")
	flags.StringSliceVar(&d.announce, "announce", nil, "a `MULTIADDR` to tell peers in place of our own, such as a forwarded port's; may be repeated")
	flags.StringVar(&d.journal, "journal", "", "record the node's events in `FILE`, for replay")
	flags.Int64Var(&d.journalMiB, "journal-limit", 256, "stop the journal at this many `MiB`")
	flags.DurationVar(&d.handOverTime, "hand-over", defaultHandOver, "the longest `TIME` for handing values to other servers when stopped; 0 is off, as on amino")
	flags.DurationVar(&d.withdrawTime, "withdraw-on-stop", 0, "the longest `TIME` for withdrawing the node's content when stopped, until its next start; 0 is off")
	flags.DurationVar(&d.provideLifetime, "provide-lifetime", 0, "the `TIME` for which servers keep the node's announcements, which it renews (default theirs, 48h)")
	flags.StringSliceVar(&d.namespaces, "namespace", nil, "hold the values of a private swarm's `NAME`space, unchecked; * is all other keys; may be repeated")
	flags.BoolVar(&d.verbose, "verbose", false, "log at debug level")
	return cmd
}

func (d *daemon) run(cmd *cobra.Command) error {
	level := map[bool]slog.Level{true: slog.LevelDebug, false: slog.LevelInfo}[d.verbose]
	d.logger = slog.New(slog.NewTextHandler(d.stderr, &slog.HandlerOptions{Level: level}))
	d.data = cmp.Or(d.data, defaultData())
	if _, err := os.Lstat(filepath.Join(d.data, node.SwarmKeyFile)); err == nil {
		d.swarmKey = cmp.Or(d.swarmKey, filepath.Join(d.data, node.SwarmKeyFile))
	}
	m, options, err := d.check(cmd)
	if err != nil {
		return err
	}
	if m.swarmKey != nil {
		d.logger.Info("only peers with the same swarm key can connect", "file", d.swarmKey)
	}
	announced, err := d.announced(m)
	if err != nil {
		return err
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
		m.listen, port = node.DefaultListen(m.swarmKey == nil)
		if port != node.DefaultPort {
			d.logger.Info("the default port is taken, so the node uses others; --listen fixes them", "port", node.DefaultPort)
		}
	}
	hostOptions := []libp2p.Option{libp2p.Identity(identity), libp2p.PrometheusRegisterer(registry), libp2p.EnableNATService()}
	if announced != nil {
		hostOptions = append(hostOptions, libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return slices.Clone(announced) }))
	}
	h, err := node.NewHost(m.listen, m.swarmKey, hostOptions...)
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
	return d.serve(cmd.Context(), running{h, dht, m.swarm, registry, folder, listener})
}

// running is a node that has been set up.
type running struct {
	host     host.Host
	dht      *coord.Coordinator
	swarm    kadt.Swarm
	registry *prometheus.Registry
	folder   *node.Folder
	// http is nil if the port is off.
	http net.Listener
}

// serve answers on the HTTP port and the control socket until life ends, or either fails.
func (d *daemon) serve(life context.Context, r running) error {
	calls, controls := &api.Calls{}, control.NewNode(r.dht, d.logger)
	tasks, ctx := errgroup.WithContext(trace.NewContext(life, calls.Begin))
	if socket, err := control.Listen(d.data); err != nil {
		d.logger.Warn("the data folder cannot hold a socket, so no command can steer the node", "error", err)
	} else {
		tasks.Go(func() error { return controls.Serve(ctx, socket, api.StatusHandler(r.host, r.dht)) })
	}
	address := "off"
	if r.http != nil {
		address = r.http.Addr().String()
		if r.folder.SetHTTP(address) != nil {
			d.logger.Warn("cannot note the HTTP address in the data folder")
		}
		tasks.Go(func() error { return api.Serve(ctx, r.http, api.Handler(r.host, r.dht, r.registry, calls), d.logger) })
	}
	for _, addr := range api.Addrs(r.host) {
		d.printf("%s", addr)
	}
	d.logger.Info("running", "swarm", r.swarm.Protocol, "data", d.data, "http", address, "version", node.Version())
	tasks.Go(func() error { return d.applyLists(ctx, controls) })
	tasks.Go(func() error {
		controls.DropExpiredNames(ctx)
		return nil
	})
	err := tasks.Wait()
	d.logger.Info("stopping", "cause", context.Cause(ctx))
	if life.Err() != nil && r.swarm.RecordsFollow {
		d.handOver(context.WithoutCancel(ctx), r.dht)
	}
	if life.Err() != nil && d.withdrawTime > 0 && r.dht.Status().Kept > 0 {
		d.withdraw(context.WithoutCancel(ctx), r.dht)
	}
	return err
}

// withdraw takes the node's provider records back. Those that stay expire, so a failure is no reason for another exit code.
func (d *daemon) withdraw(ctx context.Context, dht *coord.Coordinator) {
	ctx, cancel := context.WithTimeout(ctx, d.withdrawTime)
	defer cancel()
	if err := dht.Leave(ctx); err != nil {
		d.logger.Warn("servers may still list the node's content", "error", err)
		return
	}
	d.logger.Info("the node's content is withdrawn until its next start")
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
	own, err := uncheckedIn(m.swarm, d.namespaces...)
	if err != nil {
		return m, nil, fmt.Errorf("--namespace: %w", err)
	}
	options = append(options, own...)
	if d.provideLifetime != 0 && d.provideLifetime < time.Second {
		return m, nil, usagef("--provide-lifetime is %v: want a second or more", d.provideLifetime)
	} else if d.provideLifetime != 0 {
		options = append(options, coord.WithAnnouncementLifetime(d.provideLifetime))
	}
	if d.withdrawTime < 0 {
		return m, nil, usagef("--withdraw-on-stop is %v: want 0 or more", d.withdrawTime)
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
	for _, list := range []*startList{&d.provide, &d.unprovide} {
		list.sources = slices.DeleteFunc(list.sources, func(source string) bool { return source == "" })
	}
	return m, options, errors.Join(d.provide.readEarly(cmd.Context()), d.unprovide.readEarly(cmd.Context()))
}

// announced returns the addresses of --announce, or nil.
func (d *daemon) announced(m membership) (addrs []ma.Multiaddr, _ error) {
	for _, text := range d.announce {
		addr, err := ma.NewMultiaddr(text)
		if err != nil {
			return nil, usagef("--announce: want an address like /dns4/node.example.org/tcp/4001: %w", err)
		}
		addr, _ = peer.SplitAddr(addr)
		if len(addr) < 2 || manet.IsIPUnspecified(addr) || addr[1].Value() == "0" || addr[len(addr)-1].Code() == ma.P_UDP {
			return nil, usagef("--announce %s cannot be dialled: want the host and the port that others reach", text)
		}
		addrs = append(addrs, addr)
	}
	if addrs != nil && m.swarm.Direct(kadt.PeerFromInfo(peer.AddrInfo{Addrs: addrs})) == nil {
		return nil, usagef("--announce has no address in the scope of %s: a swarm that lives on such addresses needs --scope any, on all its nodes", m.swarm.Protocol)
	}
	return addrs, nil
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
