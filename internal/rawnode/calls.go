package rawnode

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/kadenza-dht/kadenza/internal/replica/lifetime"
	"github.com/kadenza-dht/kadenza/kadt"
)

// A call goes through a node in four steps:
//
//  1. [Node.Prepare] brings the node's own store into the task.
//  2. The driver delivers the task to the core with a Start event.
//  3. [Node.Conclude] takes the Return or Done with which the caller returns.
//  4. [Node.Adopt] takes a Done that may have come after that. Twice does no harm.

// UsesStore reports whether a kind of task needs those steps at all.
func UsesStore(kind kadt.TaskKind) bool {
	switch kind {
	case kadt.TaskPutValue, kadt.TaskGetValue, kadt.TaskProvide, kadt.TaskProvideMany, kadt.TaskFindProviders, kadt.TaskWithdraw:
		return true
	default:
		return false
	}
}

// Prepare stores our own copy of a write, and gives a read what we hold ourselves. With
// expired, a read takes a value that is past its time.
func (n *Node) Prepare(ctx context.Context, now kadt.Time, task *kadt.Task, expired bool) error {
	key := task.Target.Preimage
	switch task.Kind {
	case kadt.TaskPutValue:
		task.Value = append([]byte{}, task.Value...) // the caller may reuse its slice
		return n.preparePutValue(ctx, now, task)
	case kadt.TaskProvide:
		if item, _ := n.Store.Kept(task.Target.Key); item != nil {
			task.Lifetime = 0 // the record must last until the sweep comes to it
		}
		task.Peers = []*kadt.Peer{n.params.Store.Addresses()}
		return n.recordOwn(ctx, now, task, key)
	case kadt.TaskProvideMany:
		task.Peers = []*kadt.Peer{n.params.Store.Addresses()}
		for _, item := range task.Items {
			if err := n.recordOwn(ctx, now, task, item.Target.Preimage); err != nil {
				return err
			}
		}
		return nil
	case kadt.TaskWithdraw:
		page, err := n.Store.BeginWithdrawal(context.WithoutCancel(ctx), now, task.Items, true) // the core must hear of it
		if page != nil {
			task.Job = page.Job
		}
		return err
	case kadt.TaskGetValue:
		return n.prepareGetValue(now, task, expired)
	case kadt.TaskFindProviders:
		providers, err := n.Store.Providers(nil, now, task.Target.Key)
		if err != nil {
			return fmt.Errorf("reading the datastore: %w", err)
		}
		task.Peers = providers
		return nil
	default:
		return nil
	}
}

func (n *Node) recordOwn(ctx context.Context, now kadt.Time, task *kadt.Task, key string) error {
	own := kadt.Message{Key: key, Lifetime: cmp.Or(task.Lifetime, n.params.Store.Config.AnnouncementLifetime)}
	return n.Store.Announce(ctx, now, task.Peers[0], &own)
}

// preparePutValue stamps a write with the time, or with what it takes to follow our own copy.
func (n *Node) preparePutValue(ctx context.Context, now kadt.Time, task *kadt.Task) error {
	own, err := n.Store.GetValue(now, task.Target.Preimage)
	if err != nil {
		return fmt.Errorf("reading the datastore: %w", err)
	}
	if own != nil {
		task.Replaces = own.Stamp
	}
	if own != nil && bytes.Equal(own.Value, task.Value) {
		task.Extra = own.Extra
	}
	for needed := max(uint64(now), lifetime.StampAfter(task.Replaces)); needed != 0; {
		task.Stamp = needed
		needed, err = n.Store.Offer(ctx, now, n.params.Store.Self, &kadt.Record{Key: task.Target.Preimage, Value: task.Value, Stamp: task.Stamp, TTL: task.Lifetime})
	}
	return err
}

// GiveWay takes a write that no server has been given. Our own copy then yields to all that is later
// than the one which it has replaced, unless it is being republished.
func (n *Node) GiveWay(ctx context.Context, task *kadt.Task) {
	if item, _ := n.Store.Kept(task.Target.Key); item == nil { // the sweep reports a store that cannot be read
		own := kadt.Record{Key: task.Target.Preimage, Value: task.Value, Stamp: task.Stamp}
		n.report(n.Store.Restamp(ctx, own, lifetime.StampAfter(task.Replaces)))
	}
}

func (n *Node) prepareGetValue(now kadt.Time, task *kadt.Task, expired bool) error {
	validators, key := n.params.Store.Validators, task.Target.Preimage
	if _, err := validators.For(key); err != nil {
		return err
	}
	own, err := n.Store.GetValue(now, key)
	if err != nil {
		return fmt.Errorf("reading the datastore: %w", err)
	}
	// A record's signature may have run out while the store held it.
	task.Value, task.Written, task.Stamp, task.Extra = nil, 0, 0, ""
	if own != nil && validators.Judge(own, nil, expired) != kadt.Invalid {
		task.Value, task.Stamp, task.Extra = own.Value, own.Stamp, own.Extra
		if own.TTL > 0 {
			task.Written = own.Received
		}
	}
	return nil
}

// Conclude acts on the result that a caller is about to get.
func (n *Node) Conclude(ctx context.Context, now kadt.Time, task *kadt.Task, result *kadt.Result) {
	n.Adopt(ctx, now, task, result)
	if task.Kind == kadt.TaskProvide && result.Err == nil {
		n.noteAnnounced(ctx, now, []kadt.Item{{Target: task.Target}})
	}
	if task.Kind == kadt.TaskProvideMany && result.Err == nil {
		n.noteAnnounced(ctx, now, task.Items)
	}
	if task.Kind != kadt.TaskPutValue {
		return
	}
	switch {
	case len(result.Peers) == 0:
		n.GiveWay(ctx, task)
	case result.Value == nil && result.Stamp > task.Stamp:
		// A read may have replaced our copy while that had the lesser stamp.
		confirmed := &kadt.Record{Key: task.Target.Preimage, Value: task.Value, Stamp: result.Stamp, TTL: task.Lifetime}
		if err := n.Store.PutRecord(ctx, now, n.params.Store.Self, confirmed); !errors.Is(err, kadt.ErrStale) {
			n.report(err)
		}
	}
	n.remindOf(task.Target.Key)
}

// noteAnnounced dates the kept keys that a call has just announced. The sweep asks a server about its oldest
// key to learn whether it has lost its store, and one of these would not show that.
func (n *Node) noteAnnounced(ctx context.Context, now kadt.Time, announced []kadt.Item) {
	var page kadt.Page
	for i := range announced {
		if item, _ := n.Store.Kept(announced[i].Target.Key); item != nil && item.Value == nil && !item.Pending {
			item.Published = now
			page.Items = append(page.Items, *item)
		}
	}
	n.report(n.Store.SavePage(ctx, &page))
}

// remindOf tells the sweep of a kept value that is pending, and that it may not have seen.
func (n *Node) remindOf(key kadt.Key) {
	item, _ := n.Store.Kept(key) // the sweep reports a store that cannot be read
	if item != nil && item.Value != nil && item.Pending {
		n.params.Deliver(kadt.Event{Kind: kadt.Kept, Page: &kadt.Page{Items: []kadt.Item{*item}}})
	}
}

// Outdates reports whether a result has a later value than our own copy, which the task
// began with. It does not block.
func Outdates(task *kadt.Task, result *kadt.Result) bool {
	if task.ReadOnly || task.Value == nil || result.Value == nil {
		return false
	}
	return !bytes.Equal(task.Value, result.Value)
}

// Adopt replaces our own copy of a value if the result outdates it. The call stands
// whether or not that works.
func (n *Node) Adopt(ctx context.Context, now kadt.Time, task *kadt.Task, result *kadt.Result) {
	if Outdates(task, result) {
		later := kadt.Record{Key: task.Target.Preimage, Value: result.Value, Received: cmp.Or(result.Written, now), Stamp: result.Stamp, Extra: result.Extra}
		n.report(n.Store.AdoptValue(ctx, now, task.Value, later))
	}
}
