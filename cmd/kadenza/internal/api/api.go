// Package api is a node's HTTP port: the IPFS Delegated Routing V1 API, metrics,
// status, health and the node's page.
package api

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/routing/http/server"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/report"
	"github.com/kadenza-dht/kadenza/coord"
)

// The limits of the port. docs/command.md lists them.
const (
	// DefaultLookups is how many run at once. There are twice as many connections, or leastConnections.
	DefaultLookups   = 64
	leastConnections = 512
	// liveTimeout is how long the node may take to show that it works.
	liveTimeout   = 5 * time.Second
	maxHeader     = 8 << 10
	maxPath       = 1 << 10
	readTimeout   = 10 * time.Second
	lookupTimeout = 30 * time.Second
)

// Status is what /status returns.
type Status struct {
	coord.Status
	// Addrs are the node's full addresses.
	Addrs   []string `json:"addrs"`
	Version string   `json:"version"`
	// Started is when the process began to serve.
	Started time.Time `json:"started,omitzero"`
	// HostConnections counts all connections, whoever has opened them, and HostLimit is the most that there may be.
	HostConnections int `json:"host_connections"`
	HostLimit       int `json:"host_connection_limit"`
}

// Node is a running node.
type Node struct {
	Host    host.Host
	DHT     *coord.Coordinator
	Started time.Time
}

func (n Node) status() Status {
	s := Status{Status: n.DHT.Status(), Addrs: Addrs(n.Host), Version: node.Version(), Started: n.Started, HostConnections: len(n.Host.Network().Conns())}
	if manager, ok := n.Host.Network().ResourceManager().(connmgr.GetConnLimiter); ok {
		s.HostLimit = manager.GetConnLimit()
	}
	return s
}

// Addrs returns the addresses that others can bootstrap from.
func Addrs(h host.Host) []string {
	addrs := []string{}
	for _, addr := range h.Addrs() {
		addrs = append(addrs, fmt.Sprintf("%s/p2p/%s", addr, h.ID()))
	}
	return addrs
}

// StatusHandler answers with a [Status].
func (n Node) StatusHandler() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(n.status()) // the client has gone
	})
}

// Handler returns all routes. The registry is served, and gets the API's own metrics. The page draws calls.
func (n Node) Handler(registry *prometheus.Registry, calls *Calls, maxLookups int) http.Handler {
	mux := http.NewServeMux()
	routing := bySpecification(limited(maxLookups, markStreamed(withStatusCodes(server.Handler(router{n.DHT},
		server.WithPrometheusRegistry(registry), server.WithRoutingTimeout(lookupTimeout), server.WithRecordsLimit(maxProviders))))))
	mux.Handle(routingRoot, routing)
	mux.Handle(routingRoot+"/", routing)
	mux.Handle("GET /{$}", &page{look: func() report.Node {
		s := n.status()
		return report.Node{
			Status: s.Status, Version: s.Version, Started: s.Started, Addrs: s.Addrs, Open: s.HostConnections, Limit: s.HostLimit,
			Table: n.DHT.Peers(), Servers: n.DHT.KnownServers(), Calls: calls.returned(),
		}
	}})
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4, Timeout: readTimeout}))
	mux.Handle("GET /status", n.StatusHandler())
	health := func(w http.ResponseWriter, _ *http.Request) {
		if status := n.DHT.Status(); status.Joined {
			http.Error(w, "joined", http.StatusOK)
		} else {
			http.Error(w, "not joined: "+status.Reason, http.StatusServiceUnavailable)
		}
	}
	mux.HandleFunc("GET /health", health)
	mux.HandleFunc("GET /healthz", health)
	mux.Handle("GET /livez", http.TimeoutHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		n.DHT.Status() // which takes a turn of the node's loop
		http.Error(w, "alive", http.StatusOK)
	}), liveTimeout, "the node does not respond\n"))
	return mux
}

// limited refuses what is too large or too many at once, and bounds the rest in time.
func limited(maxLookups int, next http.Handler) http.Handler {
	slots := make(chan struct{}, maxLookups)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		switch {
		case len(r.URL.Path) > maxPath:
			http.Error(w, fmt.Sprintf("the path is over the limit of %d bytes", maxPath), http.StatusRequestURITooLong)
			return
		case r.ContentLength > int64(ipns.MaxRecordSize):
			http.Error(w, fmt.Sprintf("the body is over the limit of %d bytes", ipns.MaxRecordSize), http.StatusRequestEntityTooLarge)
			return
		}
		select {
		case slots <- struct{}{}:
			defer func() { <-slots }()
		default:
			w.Header().Set("Retry-After", "1")
			http.Error(w, fmt.Sprintf("%d lookups are under way, which is the limit of --http-lookups", maxLookups), http.StatusTooManyRequests)
			return
		}
		ctx, cancel := context.WithTimeout(r.Context(), lookupTimeout)
		defer cancel()
		r.Body = http.MaxBytesReader(w, r.Body, int64(ipns.MaxRecordSize))
		next.ServeHTTP(w, r.WithContext(ctx))
	})
}

// Serve answers on listener until ctx ends, which also ends the requests under way.
func Serve(ctx context.Context, listener net.Listener, handler http.Handler, maxLookups int, logger *slog.Logger) error {
	s := &http.Server{
		Handler: handler, BaseContext: func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: readTimeout, ReadTimeout: readTimeout, WriteTimeout: lookupTimeout + readTimeout,
		IdleTimeout: time.Minute, MaxHeaderBytes: maxHeader, ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelDebug),
		ConnState: (&connections{limit: max(leastConnections, 2*maxLookups)}).follow,
	}
	failed := make(chan error, 1)
	go func() { failed <- s.Serve(listener) }()
	select {
	case err := <-failed:
		return fmt.Errorf("the HTTP port: %w", err)
	case <-ctx.Done():
		return s.Close()
	}
}
