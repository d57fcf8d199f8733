package cli

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/pnet"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/spf13/cobra"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/coord"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/netadapter"
)

// swarmFlags say which swarm to join, and how.
type swarmFlags struct {
	swarm, scope, swarmKey string
	listen, bootstrap      []string
	difficulty             int
}

// membership is what they come to.
type membership struct {
	swarm     kadt.Swarm
	listen    []ma.Multiaddr
	bootstrap input.Bootstrap
	// swarmKey is nil unless the swarm has one.
	swarmKey pnet.PSK
}

// joining returns the options with which a node on h finds the bootstrap peers.
func (m *membership) joining(h host.Host) []coord.Option {
	options := []coord.Option{coord.WithBootstrapPeers(m.bootstrap.Peers...)}
	if m.bootstrap.Unknown == nil {
		return options
	}
	return append(options, coord.WithBootstrapFunc(func(ctx context.Context) ([]peer.AddrInfo, error) {
		return node.Contacts(ctx, h, m.bootstrap.Unknown)
	}))
}

func (f *swarmFlags) add(cmd *cobra.Command, listenDefault string) {
	flags := cmd.Flags()
	flags.StringVar(&f.swarm, "swarm", "lan", "amino, lan, or a private swarm's protocol ID such as /myapp/kad/1.0.0")
	flags.StringVar(&f.scope, "scope", "", "the addresses that the swarm lives on: public, local or any (default public on amino, local on lan, else any)")
	flags.StringVar(&f.swarmKey, "swarm-key", "", "a pre-shared key `FILE` like Kubo's swarm.key, without which no peer can connect")
	flags.StringSliceVar(&f.listen, "listen", nil, "a `MULTIADDR` to listen on; may be repeated (default "+listenDefault+")")
	flags.StringSliceVar(&f.bootstrap, "bootstrap", nil,
		"an `ADDR` to join through, with or without /p2p/ID, /dnsaddr/NAME, HOST:PORT, or a file that lists some; may be repeated (default Amino's own on amino)")
	flags.IntVar(&f.difficulty, "difficulty", 0, "the `BITS` of proof of work that a private swarm demands of its servers")
	_ = cmd.RegisterFlagCompletionFunc("swarm", cobra.FixedCompletions([]string{"amino", "lan"}, cobra.ShellCompDirectiveNoFileComp))
}

// resolve is told whether --bootstrap has been given, be it empty.
func (f *swarmFlags) resolve(hasBootstrap bool) (m membership, err error) {
	m.swarm, err = input.Swarm(f.swarm)
	if err != nil {
		return m, usagef("--swarm: %w", err)
	}
	if f.scope != "" {
		m.swarm.Scope, err = input.Scope(f.scope)
		if err != nil {
			return m, usagef("--scope: %w", err)
		}
	}
	if m.swarm.Scope != kadt.ScopePublic {
		m.swarm.Mode = kadt.ModeServer // a node on private addresses is never publicly reachable
	}
	if f.swarmKey != "" {
		m.swarmKey, err = input.SwarmKey(f.swarmKey)
		if err != nil {
			return m, usagef("--swarm-key: %w", err)
		}
	}
	m.swarm.Difficulty = f.difficulty
	if m.swarm.Validate() != nil {
		return m, usagef("--difficulty: %w", m.swarm.Validate())
	}
	for _, text := range f.listen {
		addr, err := ma.NewMultiaddr(text)
		if err != nil {
			return m, usagef("--listen: want an address like /ip4/0.0.0.0/tcp/4001: %w", err)
		}
		if m.swarmKey != nil && strings.Contains(text, "/udp/") {
			return m, usagef("--listen %s: QUIC cannot use a swarm key, nor can WebTransport or WebRTC, so listen on TCP or WebSocket", addr)
		}
		m.listen = append(m.listen, addr)
	}
	m.bootstrap, err = input.ReadBootstrap(f.bootstrap)
	if err != nil {
		return m, usagef("--bootstrap: %w", err)
	}
	onAmino := m.swarm.Protocol == kadt.Amino().Protocol && m.swarm.Scope == kadt.ScopePublic && m.swarmKey == nil
	if onAmino && !hasBootstrap {
		m.bootstrap.Peers = coord.AminoBootstrapPeers()
	}
	return m, nil
}

// visitor is a command that joins a swarm as a client, does one thing and leaves.
type visitor struct {
	*app
	swarmFlags
	trace bool
	// hasOwnKey says that the command is about a value in a private swarm's own namespace.
	hasOwnKey bool
}

func (a *app) newVisitor(cmd *cobra.Command, traced bool, timeout time.Duration) *visitor {
	v := &visitor{app: a}
	v.add(cmd, "none")
	a.addJSON(cmd)
	addTimeout(cmd, timeout)
	if traced {
		cmd.Flags().BoolVar(&v.trace, "trace", false, "show the walk hop by hop, on standard error")
	}
	return v
}

// withHost runs visit on a host with a new identity.
func (v *visitor) withHost(visit func(host.Host, membership) error) error {
	m, err := v.resolve(v.config.has("bootstrap"))
	if err != nil {
		return err
	}
	if m.bootstrap.Len() == 0 {
		return usagef("there is nobody to ask: pass --bootstrap with an address that `kadenza serve` prints, or --swarm amino")
	}
	h, err := node.NewHost(m.listen, m.swarmKey, node.DefaultLimits(m.swarm.Scope, m.swarmKey != nil), libp2p.DisableMetrics())
	if err != nil {
		return err
	}
	defer func() { _ = h.Close() }()
	return visit(h, m)
}

// withNode runs visit, an operation on key, on a client.
func (v *visitor) withNode(cmd *cobra.Command, key string, visit func(context.Context, *coord.Coordinator) error) error {
	return v.withHost(func(h host.Host, m membership) error {
		var own []string
		if v.hasOwnKey {
			own = strings.Split(key, "/")[1:2]
		}
		options, err := uncheckedIn(m.swarm, own...)
		if err != nil {
			return err
		}
		dht, err := coord.New(netadapter.New(h, m.swarm), append(slices.Concat(options, m.joining(h)),
			coord.WithMode(coord.ModeClient), coord.WithLogger(slog.New(slog.DiscardHandler)))...)
		if err != nil {
			return err
		}
		ctx := cmd.Context()
		if v.trace {
			// The result comes after the trace, not in the middle of it.
			var wait func()
			var result bytes.Buffer
			stdout := v.stdout
			ctx, wait = v.traceWalk(ctx, kadt.KeyOf(key))
			v.stdout = &result
			defer func() {
				wait()
				v.stdout = stdout
				_, _ = result.WriteTo(stdout)
			}()
		}
		return errors.Join(visit(ctx, dht), dht.Close())
	})
}

// peerJSON is a peer in any command's output.
type peerJSON struct {
	ID    peer.ID  `json:"id"`
	Addrs []string `json:"addrs"`
}

// printPeers writes a line for each, and returns them for JSON.
func (a *app) printPeers(peers ...peer.AddrInfo) []peerJSON {
	all := []peerJSON{}
	for _, info := range peers {
		p := toJSON(info)
		a.printf("%s", p.line())
		all = append(all, p)
	}
	return all
}

func toJSON(info peer.AddrInfo) peerJSON {
	p := peerJSON{ID: info.ID, Addrs: []string{}}
	for _, addr := range info.Addrs {
		p.Addrs = append(p.Addrs, addr.String())
	}
	return p
}

func (p peerJSON) line() string {
	line := p.ID.String()
	for _, addr := range p.Addrs {
		line += " " + input.Printable(addr, false)
	}
	return line
}
