// Package journal writes and reads the record of one core's life: its
// parameters, then each event with a summary of the commands that came of it.
// docs/formats.md describes the format.
package journal

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/internal/journal/digest"
	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	magic   = "kadenza journal "
	version = 4
	// maxFrame is above any step: the largest holds one message or one page.
	maxFrame = 128 << 20
)

// CoreVersion numbers the core's ways of deciding. It goes up with every change after
// which a journal no longer replays identically, and a test in package sim notices those.
// A journal that states none is of version 1.
const CoreVersion = 5

// The kinds of frame.
const (
	frameHeader = iota
	frameStep
	frameEnd
)

// Ending says why a journal stops.
type Ending uint8

// The endings. A writer records all but the last two, which a reader finds.
const (
	Closed Ending = iota
	Full
	Behind
	CutOff
	Damaged
)

// String completes the sentence "The journal ends because …".
func (e Ending) String() string {
	return [...]string{
		"the node was closed", "it reached its size limit", "it could not be written as fast as events came",
		"it was cut off, as by a crash or while the node still runs", "the rest of it is damaged",
	}[min(e, Damaged)]
}

// Header is what a core was created with. It holds no private key.
type Header struct {
	Start  kadt.Time
	Self   []byte
	Swarm  kadt.Swarm
	Config kadt.Config
	Seed   uint64
	// HostConnections is zero in the journals of a node without a limit.
	HostConnections int  `json:",omitempty"`
	HighWater       int  `json:",omitempty"`
	HostInbound     int  `json:",omitempty"`
	DialsBack       bool `json:",omitempty"`
	// Core is the [CoreVersion] that recorded the journal.
	Core int
}

// Step is one call of the core.
type Step struct {
	Now      kadt.Time
	Event    kadt.Event
	Commands []Summary
	// Details has an entry for each of the commands that [HasDetail], in order. It is nil
	// in the journals of core version 1.
	Details []Detail
}

// Detail is what it takes to explain a call without the core that has made it.
type Detail struct {
	// Request has the type and the key of a Send. It is nil for a bare dial.
	Request *kadt.Message
	// Err, Surrounded and Hops are those of the result of a Return or a Done.
	Err        string
	Surrounded bool
	Hops       int
}

// HasDetail reports whether a journal keeps a [Detail] of a command.
func (s Summary) HasDetail() bool {
	return s.Op != 0 && (s.Kind == kadt.Send || s.Kind == kadt.Return || s.Kind == kadt.Done)
}

func detailOf(cmd *kadt.Command) Detail {
	d := Detail{Request: cmd.Request}
	if r := cmd.Result; r != nil {
		d.Surrounded, d.Hops = r.Surrounded, r.Hops
		if r.Err != nil {
			d.Err = r.Err.Error()
		}
	}
	return d
}

// Summary is enough of a command to name it, and a hash of all of it.
type Summary struct {
	Kind kadt.CommandKind
	Op   kadt.OpID
	ID   kadt.RequestID
	Peer peer.ID
	Hash digest.Hash
}

// Summarize returns what a journal keeps of a command.
func Summarize(cmd *kadt.Command) Summary {
	s := Summary{Kind: cmd.Kind, Op: cmd.Op, ID: cmd.ID}
	s.Hash.Command(cmd)
	if cmd.Peer != nil {
		s.Peer = cmd.Peer.ID()
	}
	return s
}

// String names the command.
func (s Summary) String() string {
	text := s.Kind.String()
	if s.ID != 0 {
		text += fmt.Sprintf(" request %d", s.ID)
	}
	if s.Peer != "" {
		text += fmt.Sprintf(" peer %s", s.Peer)
	}
	if s.Op != 0 {
		text += fmt.Sprintf(" of operation %d", s.Op)
	}
	return fmt.Sprintf("%s (hash %016x)", text, uint64(s.Hash))
}
