package kadt

// The kinds of event and command that carry a flag each have a constructor and an
// accessor here. An accessor is false for every other kind.

// NewConnected says that there is a connection to p, and whether one of the core's
// sends has opened it. The core closes no other.
func NewConnected(p *Peer, openedByUs bool) Event {
	return Event{Kind: Connected, Peer: p, Yes: openedByUs}
}

// OpenedByUs reports whether a [Connected] event is about a connection of the core's.
func (ev Event) OpenedByUs() bool { return ev.Kind == Connected && ev.Yes }

// NewIdentified gives p at the addresses that it states for itself. It is a server if it
// offers the swarm's protocol, and inbound if it has dialled us.
func NewIdentified(p *Peer, server, inbound bool) Event {
	return Event{Kind: Identified, Peer: p, Yes: server, Inbound: inbound}
}

// IsServer reports whether the peer of an [Identified] event offers the protocol.
func (ev Event) IsServer() bool { return ev.Kind == Identified && ev.Yes }

// NewRestored fills the table with peers. Unless they are known to be alive, nobody is
// referred to them before they have answered.
func NewRestored(peers []*Peer, knownAlive bool) Event {
	return Event{Kind: Restored, Peers: peers, Yes: knownAlive}
}

// KnownAlive reports whether the peers of a [Restored] event need no check.
func (ev Event) KnownAlive() bool { return ev.Kind == Restored && ev.Yes }

// NewReachability says whether the host is publicly reachable.
func NewReachability(public bool) Event { return Event{Kind: Reachability, Yes: public} }

// IsPublic reports whether a [Reachability] event says that others can dial us.
func (ev Event) IsPublic() bool { return ev.Kind == Reachability && ev.Yes }

// NewLoaded answers [Load] with the page and with ourselves, to be announced as the
// provider. err is that of reading the store.
func NewLoaded(page *Page, self *Peer, err error) Event {
	return Event{Kind: Loaded, Page: page, Peer: self, Yes: err == nil}
}

// LoadFailed reports whether a [Loaded] event says that the store could not be read.
func (ev Event) LoadFailed() bool { return ev.Kind == Loaded && !ev.Yes }

// NewMoved gives ourselves at the host's present addresses. If the host listens, an
// address may yet come where there is none.
func NewMoved(self *Peer, listens bool) Event { return Event{Kind: Moved, Peer: self, Yes: listens} }

// Listens reports whether a [Moved] event says that the host accepts connections.
func (ev Event) Listens() bool { return ev.Kind == Moved && ev.Yes }

// NewStoreOpened says that the driver has a store. One that is durable outlives the
// node, so that saving the table and syncing are worth while.
func NewStoreOpened(durable bool) Event { return Event{Kind: StoreOpened, Yes: durable} }

// IsDurable reports whether the store of a [StoreOpened] event outlives the node.
func (ev Event) IsDurable() bool { return ev.Kind == StoreOpened && ev.Yes }

// NewOverdue says that a request is slow. One to a peer that is known to be dead is so from
// the start, and nobody needs to wait for its outcome.
func NewOverdue(p *Peer, request *Message, knownDead bool) Event {
	return Event{Kind: Overdue, Peer: p, Request: request, Yes: knownDead}
}

// KnownDead reports whether an [Overdue] event is about a peer that is known to be dead.
func (ev Event) KnownDead() bool { return ev.Kind == Overdue && ev.Yes }

// NewFinished gives a machine the result of a task that it has asked for. One that is
// not final is the early return of a write, and another follows it.
func NewFinished(task *Task, result *Result, final bool) Event {
	return Event{Kind: Finished, Task: task, Result: result, Yes: final}
}

// IsFinal reports whether a [Finished] event is the last of its task.
func (ev Event) IsFinal() bool { return ev.Kind == Finished && ev.Yes }

// NewSkipped says that the node has no use for its next round of upkeep, and whether it is a client at rest.
func NewSkipped(atRest bool) Event { return Event{Kind: Skipped, Yes: atRest} }

// AtRest reports whether a [Skipped] event is that of a client at rest.
func (ev Event) AtRest() bool { return ev.Kind == Skipped && ev.Yes }

// NewSend asks for request to be sent to p, or for a connection alone if it is nil.
func NewSend(p *Peer, request *Message) Command {
	return Command{Kind: Send, Peer: p, Request: request}
}

// WithoutBackoff returns a [Send] that dials even if a recent dial of its peer has failed.
func (cmd Command) WithoutBackoff() Command {
	cmd.Yes = true
	return cmd
}

// IgnoresBackoff reports whether a [Send] was made with [Command.WithoutBackoff].
func (cmd Command) IgnoresBackoff() bool { return cmd.Kind == Send && cmd.Yes }

// NewAdded says that p has entered the table. The host should favour its connection over
// strangers' and, if it is protected, never close it.
func NewAdded(p *Peer, protected bool) Command { return Command{Kind: Added, Peer: p, Yes: protected} }

// Protects reports whether an [Added] command asks that the connection never be closed.
func (cmd Command) Protects() bool { return cmd.Kind == Added && cmd.Yes }

// NewServe starts or stops answering requests.
func NewServe(on bool) Command { return Command{Kind: Serve, Yes: on} }

// StartsServing reports whether a [Serve] command switches the server on.
func (cmd Command) StartsServing() bool { return cmd.Kind == Serve && cmd.Yes }

// NewGone is the [Found] by which a watch says that a provider has withdrawn or expired.
func NewGone(p *Peer) Command { return Command{Kind: Found, Peer: p, Yes: true} }

// IsGone reports whether a [Found] command was made with [NewGone].
func (cmd Command) IsGone() bool { return cmd.Kind == Found && cmd.Yes }
