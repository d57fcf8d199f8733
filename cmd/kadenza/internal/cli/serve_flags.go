package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/gologshim"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	defaultHTTP   = "127.0.0.1:4080"
	defaultListen = "TCP and QUIC on port 4001 of all interfaces"
	// defaultHandOver ends before Docker's ten seconds between SIGTERM and SIGKILL do.
	defaultHandOver = 8 * time.Second
)

// serveFlags are those that only serve has.
type serveFlags struct {
	data, http, mode, logFormat                 string
	provide, unprovide                          startList
	announce, namespaces                        []string
	journal                                     string
	journalMiB                                  int64
	handOverTime, withdrawTime, provideLifetime time.Duration
	limits                                      node.Limits
	httpLookups                                 int
	oneHop, verbose, printOnly                  bool
}

func (d *daemon) addFlags(cmd *cobra.Command) {
	d.add(cmd, defaultListen)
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
	flags.StringVar(&d.logFormat, "log-format", "text", "the `FORMAT` of the log: text or json")
	flags.IntVar(&d.limits.Connections, "connections", 0, "the most connections in all (default one for each 2 MiB of memory, 256 to 8192)")
	flags.IntVar(&d.limits.PerIP, "connections-per-ip", 0, "the most connections with one IPv4 address or IPv6 /56; 0 is no limit (default 64 on a public swarm, none on a local or closed one, else 256)")
	flags.Float64Var(&d.limits.Rate, "connection-rate", 0, "the most new connections a second with one IPv4 address or IPv6 /56; 0 is no limit (default 10 on a public swarm, none on a local or closed one, else 50)")
	flags.IntVar(&d.httpLookups, "http-lookups", api.DefaultLookups, "the most lookups that the HTTP API runs at once")
	flags.StringArray("set", nil, "change a `KEY=VALUE` of the protocol, such as alpha=3; --print-config lists them; may be repeated")
	flags.BoolVar(&d.printOnly, "print-config", false, "print all settings in effect, as a file for --config, and exit")
}

// startLog comes first, so that a program that reads the log gets the errors too.
func (d *daemon) startLog() error {
	level := map[bool]slog.Level{true: slog.LevelDebug, false: slog.LevelInfo}[d.verbose]
	switch strings.ToLower(d.logFormat) {
	case "text":
		d.logger = slog.New(slog.NewTextHandler(d.stderr, &slog.HandlerOptions{Level: level}))
	case "json":
		d.logger = slog.New(slog.NewJSONHandler(d.stderr, &slog.HandlerOptions{Level: level, ReplaceAttr: durationAsText}))
		d.errorLog = d.logger
		slog.SetDefault(d.logger) // for the libraries that write lines of their own
		gologshim.SetDefaultHandler(slog.NewJSONHandler(d.stderr, &slog.HandlerOptions{Level: slog.LevelError}))
	default:
		return usagef("--log-format is %.40q: want text or json", d.logFormat)
	}
	for _, name := range d.config.strays {
		d.logger.Warn("a variable of the environment is no setting, and has no effect", "name", name)
	}
	return nil
}

func durationAsText(_ []string, a slog.Attr) slog.Attr {
	if a.Value.Kind() == slog.KindDuration {
		a.Value = slog.StringValue(a.Value.Duration().String())
	}
	return a
}

// checkLimits gives those that have not been set the defaults of the swarm.
func (d *daemon) checkLimits(m membership) error {
	usual, l := node.DefaultLimits(m.swarm.Scope, m.swarmKey != nil), &d.limits
	if !d.config.has("connections") {
		l.Connections = usual.Connections
	}
	if !d.config.has("connections-per-ip") {
		l.PerIP = usual.PerIP
	}
	if !d.config.has("connection-rate") {
		l.Rate = usual.Rate
	}
	const mostLookups = 4096
	switch {
	case l.Connections < node.FewestConnections || l.Connections > node.MostConnections:
		return usagef("--connections is %d: want %d to %d", l.Connections, node.FewestConnections, node.MostConnections)
	case l.PerIP < 0 || l.PerIP > node.MostConnections:
		return usagef("--connections-per-ip is %d: want 1 to %d, or 0 for no limit", l.PerIP, node.MostConnections)
	case !(l.Rate >= 0 && l.Rate <= 1e6):
		return usagef("--connection-rate is %v: want up to a million a second, or 0 for no limit", l.Rate)
	case d.httpLookups < 1 || d.httpLookups > mostLookups:
		return usagef("--http-lookups is %d: want 1 to %d", d.httpLookups, mostLookups)
	default:
		return nil
	}
}

// check refuses bad input before anything has changed.
func (d *daemon) check(ctx context.Context) (m membership, options []coord.Option, err error) {
	m, err = d.resolve(d.config.has("bootstrap"))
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
	}
	d.tuning = input.Tuning{Swarm: m.swarm, Config: kadt.DefaultConfig()}
	d.tuning.Config.OneHop, d.tuning.Config.AnnouncementLifetime = d.oneHop, d.provideLifetime
	if err := cmp.Or(d.config.tune(&d.tuning), d.checkLimits(m)); err != nil {
		return m, nil, err
	}
	m.swarm, options = d.tuning.Swarm, append(options, coord.WithConfig(func(c *kadt.Config) { *c = d.tuning.Config }))
	if d.withdrawTime < 0 {
		return m, nil, usagef("--withdraw-on-stop is %v: want 0 or more", d.withdrawTime)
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
	return m, options, errors.Join(d.readEarly(ctx, "provide", &d.provide), d.readEarly(ctx, "unprovide", &d.unprovide))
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
