package routing

import "github.com/kadenza-dht/kadenza/kadt"

// The purposes of this package's requests and lookups. [Admission] and [Probe] see the
// outcomes of all requests of the node, and know their own by the [kadt.Tag].
const (
	forAdmission = "admission" // the first FIND_NODE to a newcomer
	forBootstrap = "bootstrap" // a question to a bootstrap peer
	forLost      = "lost"      // a question to a peer that has been evicted
	forProbe     = "probe"     // a question to a peer that has long been unheard
	forRecheck   = "recheck"   // a suspect's second chance
	forRefresh   = "refresh"   // a lookup of a refresh round
)

// findSelf returns a request for our own neighbours. Any server can answer it, and it
// may teach us something.
func (t *Table) findSelf(purpose string) *kadt.Message {
	return &kadt.Message{Type: kadt.FindNode, Key: t.self.Preimage, Tag: kadt.Tag{Purpose: purpose}}
}

func isAbout(ev *kadt.Event, purpose string) bool { return ev.Tag().Purpose == purpose }
