package core

import (
	"slices"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

// ownAddress is what the host last said of itself.
type ownAddress struct {
	// self is nil until the host has said anything.
	self *kadt.Peer
	// listens says that an address may come if there is none. Behind NAT the public
	// one is learnt from the first few connections.
	listens bool
	// moves counts the times that the host has spoken.
	moves int
	// wait is how long an announcement waits for an address. It leaves the call time to say why it failed.
	wait time.Duration
}

func (a *ownAddress) moved(ev *kadt.Event) {
	if ev.Peer != nil {
		a.self, a.listens = ev.Peer, ev.Listens()
		a.moves++
	}
}

// missing reports whether the host listens, but at no address that we can announce.
func (a *ownAddress) missing() bool { return a.listens && len(a.self.Addrs()) == 0 }

// lacking reports whether a task would announce us without an address,
// although the host may get one.
func (a *ownAddress) lacking(task *kadt.Task) bool {
	isProviderRecord := func(item kadt.Item) bool { return item.Value == nil }
	switch {
	case !a.missing():
		return false
	case len(task.Peers) > 0 && len(task.Peers[0].Addrs()) > 0:
		return false // the task is newer than the host's last word
	case task.Kind == kadt.TaskPublish:
		return slices.ContainsFunc(task.Items, isProviderRecord)
	default:
		return task.Kind == kadt.TaskProvide || task.Kind == kadt.TaskProvideMany
	}
}

// awaited reports whether an operation should wait for an address.
func (a *ownAddress) awaited(now kadt.Time, p *process) bool {
	return a.lacking(p.Task) && now.Sub(p.since) < a.wait
}

// update makes an announcement state our present addresses, if those of the
// operation's task are older or none. Messages are shared, so it copies them.
func (a *ownAddress) update(p *process, cmd *kadt.Command) {
	m := cmd.Request
	if m == nil || m.Type != kadt.AddProvider || len(m.Providers) != 1 || a.self == nil || len(a.self.Addrs()) == 0 {
		return
	}
	stated := m.Providers[0]
	current := p.moves == a.moves && len(stated.Addrs()) > 0
	if current || stated.Key() != a.self.Key() {
		return
	}
	providers := []*kadt.Peer{a.self}
	readdress := func(m *kadt.Message) *kadt.Message {
		return &kadt.Message{Type: kadt.AddProvider, Key: m.Key, Providers: providers, Lifetime: m.Lifetime, Stamp: m.Stamp}
	}
	if cmd.Batch == nil {
		cmd.Request = readdress(m)
		return
	}
	cmd.Batch = slices.Clone(cmd.Batch)
	for i, m := range cmd.Batch {
		cmd.Batch[i] = readdress(m)
	}
	cmd.Request = cmd.Batch[0]
}
