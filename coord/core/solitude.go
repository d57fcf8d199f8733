package core

import (
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// solitude says whether a node without a live server has any reason to expect one.
type solitude struct {
	// graceEnds is Config.JoinGrace after the start. Until then the application may still be
	// connecting its host.
	graceEnds kadt.Time
	// tried says that the node has looked for servers. inVain says that it has tried all that it
	// had, and has heard of no server since.
	tried, inVain bool
	// strangers counts the connected peers that have not said yet whether they are servers.
	strangers int
}

func (s *solitude) follow(hasServers, trying bool) {
	s.tried = s.tried || trying
	s.inVain = !hasServers && (s.inVain || (s.tried && !trying))
}

// trying reports whether something under way may yet bring us a first server.
func (c *Core) trying() bool { return c.bootstrap.Busy() || c.requests.open > 0 }

// hopeful reports whether an operation that has waited so long to join should go on waiting.
func (c *Core) hopeful(waited time.Duration) bool {
	s, cfg := &c.solitude, &c.params.Config
	switch {
	case c.now < s.graceEnds:
		return true
	case waited < cfg.JoinGrace && (s.strangers > 0 || c.table.Live() > 0):
		return true
	case s.inVain:
		// The call has made the node try again. Only a server that is back answers that soon.
		return waited < c.lastHope() && c.trying()
	default:
		return c.trying()
	}
}

// lastHope is how long a call waits for servers that have failed before.
func (c *Core) lastHope() time.Duration {
	if c.joins == 0 {
		return c.params.Config.MinPatience
	}
	return c.requests.slow.threshold(cold)
}
