package coord

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"

	"github.com/benbjohnson/clock"
	"github.com/ipfs/go-datastore"
	p2precord "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// Mode says whether a node answers requests.
type Mode = kadt.Mode

// The modes. The swarm sets the default.
const (
	// ModeServer answers requests, and enters other nodes' tables.
	ModeServer = kadt.ModeServer
	// ModeClient only asks.
	ModeClient = kadt.ModeClient
	// ModeAuto is a server while the host is publicly reachable.
	ModeAuto = kadt.ModeAuto
)

// Option changes one of [New]'s defaults.
type Option func(*settings) error

type settings struct {
	swarm        kadt.Swarm
	config       kadt.Config
	bootstrap    []*kadt.Peer
	supply       func(context.Context) ([]peer.AddrInfo, error)
	vet          func(context.Context, peer.AddrInfo) bool
	validators   record.Validators
	datastore    datastore.Batching
	clock        clock.Clock
	logger       *slog.Logger
	registerer   prometheus.Registerer
	journal      io.Writer
	journalLimit int64
}

func (s *settings) apply(options []Option) error {
	var errs []error
	for i, option := range options {
		if option == nil {
			errs = append(errs, fmt.Errorf("option %d is nil", i+1))
		} else {
			errs = append(errs, option(s))
		}
	}
	return errors.Join(errs...)
}

// WithBootstrapPeers adds peers to join through. The list may include the node
// itself, so that all nodes can share one.
func WithBootstrapPeers(peers ...peer.AddrInfo) Option {
	return func(s *settings) error {
		for i, info := range peers {
			if _, err := peer.IDFromBytes([]byte(info.ID)); err != nil {
				return fmt.Errorf("WithBootstrapPeers: peer %d has no valid ID: want an address that ends in /p2p/<ID>", i+1)
			}
			s.bootstrap = append(s.bootstrap, kadt.PeerFromInfo(info))
		}
		return nil
	}
}

// WithBootstrapFunc supplies further bootstrap peers. It is called before each
// attempt to join and once every refresh interval, with a context that ends
// after Config.RequestTimeout.
func WithBootstrapFunc(supply func(context.Context) ([]peer.AddrInfo, error)) Option {
	return func(s *settings) error {
		s.supply = supply
		return required("WithBootstrapFunc", "a function", supply == nil)
	}
}

// WithMode overrides the swarm's default mode.
func WithMode(mode Mode) Option {
	return func(s *settings) error {
		if mode != ModeServer && mode != ModeClient && mode != ModeAuto {
			return fmt.Errorf("WithMode: %d is no mode: want ModeServer, ModeClient or ModeAuto", mode)
		}
		s.swarm.Mode = mode
		return nil
	}
}

// WithConfig lets change set the protocol's numbers and limits, starting from
// their defaults.
func WithConfig(change func(*kadt.Config)) Option {
	return func(s *settings) error {
		if change != nil {
			change(&s.config)
		}
		return required("WithConfig", "a function", change == nil)
	}
}

// WithOneHop keeps a view of the whole swarm, so that every operation begins at its closest
// servers. It costs a little more than one request for each server in each
// Config.SurveyInterval. The node works as usual while the first survey is under way, and
// Status.Coverage says how far that has come.
func WithOneHop() Option {
	return func(s *settings) error {
		s.config.OneHop = true
		return nil
	}
}

// WithWriteQuorum lets PutValue and Provide return once n of the closest servers have confirmed,
// or all of them if there are fewer, in place of a majority. The write still goes to all. With less
// than a majority, a read that follows at once may miss it.
func WithWriteQuorum(n int) Option {
	return func(s *settings) error {
		if n < 1 {
			return fmt.Errorf("WithWriteQuorum: got %d: want 1 to the bucket size, or no such option for a majority", n)
		}
		s.config.WriteQuorum = n
		return nil
	}
}

// WithValidator registers the values whose keys start with "/namespace/". One for "pk"
// or "ipns" replaces the default, and only a swarm of one's own takes others. The validator is called
// concurrently.
func WithValidator(namespace string, validator p2precord.Validator) Option {
	return func(s *settings) error {
		switch {
		case s.swarm.IsIPFS() && namespace != "pk" && namespace != "ipns":
			return fmt.Errorf("WithValidator: %s takes only /pk/ and /ipns/ values, and not %q: want a swarm from kadt.Private or kadt.Public", s.swarm.Protocol, namespace)
		case namespace == "" || strings.Contains(namespace, "/"):
			return fmt.Errorf("WithValidator: the namespace is %q: want a name without slashes, such as \"myapp\"", namespace)
		}
		s.validators[namespace] = validator
		return required("WithValidator", "a validator", validator == nil)
	}
}

// WithDefaultValidator registers the values whose keys are in no registered namespace, such as the
// bare digests of Substrate. Only a swarm of one's own takes them. The validator is called concurrently.
func WithDefaultValidator(validator p2precord.Validator) Option {
	return func(s *settings) error {
		if s.swarm.IsIPFS() {
			return fmt.Errorf("WithDefaultValidator: %s takes only /pk/ and /ipns/ values: want a swarm from kadt.Private or kadt.Public", s.swarm.Protocol)
		}
		s.validators[""] = validator
		return required("WithDefaultValidator", "a validator", validator == nil)
	}
}

// WithVetting lets the application decide which servers to rely on. A peer that
// vet rejects is asked nothing and leaves the table, but FindPeer still finds
// it. vet is called concurrently before every request, within the request's
// time, so it should remember costly answers.
func WithVetting(vet func(context.Context, peer.AddrInfo) bool) Option {
	return func(s *settings) error {
		s.vet = vet
		return required("WithVetting", "a function", vet == nil)
	}
}

// WithDatastore keeps records, the keys to republish and the routing table in
// store instead of in memory. It must be safe for concurrent use, and the caller
// closes it after the node. Nodes in different swarms may share one.
func WithDatastore(store datastore.Batching) Option {
	return func(s *settings) error {
		s.datastore = store
		return required("WithDatastore", "a datastore", store == nil)
	}
}

// WithClock replaces the time by which the node schedules and expires.
func WithClock(c clock.Clock) Option {
	return func(s *settings) error {
		s.clock = c
		return required("WithClock", "a clock", c == nil)
	}
}

// WithLogger replaces [slog.Default]. When all is well the node logs at debug
// level only.
func WithLogger(logger *slog.Logger) Option {
	return func(s *settings) error {
		s.logger = logger
		return required("WithLogger", "a logger", logger == nil)
	}
}

// WithMetrics registers the node's Prometheus metrics until it is closed. Nodes
// may share a registerer.
func WithMetrics(registerer prometheus.Registerer) Option {
	return func(s *settings) error {
		s.registerer = registerer
		return required("WithMetrics", "a registerer", registerer == nil)
	}
}

func required(option, what string, missing bool) error {
	if missing {
		return fmt.Errorf("%s: got nil: want %s", option, what)
	}
	return nil
}
