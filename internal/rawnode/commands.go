package rawnode

import (
	"context"
	"fmt"

	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// Execute carries out a command that is for the store,
// and delivers the event that is owed for it. Loads and Saves must come in the core's order.
func (n *Node) Execute(ctx context.Context, now kadt.Time, cmd *kadt.Command) {
	switch cmd.Kind {
	case kadt.Load:
		page, err := n.Store.LoadPage(cmd.Page)
		n.report(err)
		n.params.Deliver(kadt.NewLoaded(page, n.params.Store.Addresses(), err))
	case kadt.Save:
		n.savePage(ctx, cmd.Page)
	case kadt.List:
		n.readHeld(now, cmd, kadt.Listed)
	case kadt.Fetch:
		n.readHeld(now, cmd, kadt.Fetched)
	case kadt.Collect:
		n.report(n.Store.Collect(ctx, now))
	case kadt.SaveTable:
		n.retryIf(n.saveTable(ctx, cmd.Peers))
	case kadt.SaveServers:
		if n.params.Durable {
			n.report(n.Store.SaveServers(ctx, cmd.Page))
		}
	case kadt.SaveLedger:
		n.report(n.Store.SaveLedger(ctx, cmd.Page))
	case kadt.LoadWithdrawal:
		n.loadWithdrawal(now, cmd.Page.Job)
	case kadt.EndWithdrawal:
		n.report(n.Store.EndWithdrawal(ctx, cmd.Page.Job)) // or else the next start carries it out again
	case kadt.Sync:
		n.retryIf(n.Store.Sync(ctx))
	default:
	}
}

func (n *Node) savePage(ctx context.Context, page *kadt.Page) {
	if err := n.Store.SavePage(ctx, page); err != nil {
		n.retryIf(err) // the items are still pending
		return
	}
	for _, item := range page.Items {
		if item.Value != nil && !item.Pending {
			n.remindOf(item.Target.Key) // a later value may have taken its place while it was written
		}
	}
}

func (n *Node) loadWithdrawal(now kadt.Time, job int) {
	page, err := n.Store.LoadWithdrawal(now, job)
	ev := kadt.Event{Kind: kadt.WithdrawalLoaded, Page: page}
	if err != nil {
		n.report(err)
		ev.Detail = err.Error()
	}
	n.params.Deliver(ev)
}

func (n *Node) readHeld(now kadt.Time, cmd *kadt.Command, answer kadt.EventKind) {
	page, err := n.Store.ReadHeld(now, cmd)
	n.report(err)
	n.params.Deliver(kadt.Event{Kind: answer, Op: cmd.Op, Page: page})
}

// retryIf has the core ask for a command again, if it has failed.
func (n *Node) retryIf(err error) {
	if err != nil {
		n.report(err)
		n.params.Deliver(kadt.Event{Kind: kadt.StoreFailed})
	}
}

func (n *Node) saveTable(ctx context.Context, peers []*kadt.Peer) error {
	if err := n.Store.SaveTable(ctx, peers); err != nil {
		return fmt.Errorf("saving the routing table: %w", err)
	}
	return nil
}

// Judge carries out a Judge command, and returns the event that is owed for it. With
// expired, a value that is past its time is valid.
func Judge(validators record.Validators, cmd *kadt.Command, expired bool) kadt.Event {
	return kadt.Event{Kind: kadt.Judged, Op: cmd.Op, Verdict: validators.Compare(cmd.Record, cmd.Best, expired)}
}
