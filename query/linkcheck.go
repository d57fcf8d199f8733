package query

import "github.com/kadenza-dht/kadenza/kadt"

// linkCheck tells an outage of ours from dead peers. When our link goes down in the
// middle of a lookup, all closer peers look dead, and the far ones that answered
// before would pass for the closest.
//
// After a run of requests without a reply, a peer that has answered is asked again
// as a witness. If it answers at once, the others are at fault. If any reply comes
// only after the witness is overdue, the link was down and they get another try.
type linkCheck struct {
	state linkState
	// silence counts the requests that have gone unanswered since the last reply.
	silence int
	// witness is the peer that answered last, and question is the request to it.
	witness  *kadt.Peer
	question *kadt.Message
}

type linkState uint8

const (
	linkUp       linkState = iota
	linkChecking           // the witness has been asked
	linkDoubtful           // the witness is overdue
	linkDown               // the witness has failed
)

func (c *linkCheck) pending() bool { return c.state == linkChecking || c.state == linkDoubtful }

// checkLink sees each event before the lookups do.
func (w *walk) checkLink(ev *kadt.Event, out []kadt.Command) []kadt.Command {
	c := &w.link
	unanswered := (ev.Kind == kadt.Overdue || ev.Kind == kadt.Failed) && (ev.Cause == kadt.Unreachable || ev.Cause == kadt.TimedOut)
	aboutWitness := c.pending() && ev.Request == c.question
	switch {
	case ev.Request == nil:
	case ev.Kind == kadt.Replied:
		if c.state == linkDoubtful || c.state == linkDown {
			for i := range w.paths {
				w.paths[i].askAgain()
			}
		}
		*c = linkCheck{witness: ev.Peer}
	case aboutWitness && ev.Kind == kadt.Overdue:
		c.state = linkDoubtful
	case aboutWitness && (unanswered || ev.Cause.IsLocal()):
		c.state = linkDown
	case aboutWitness:
		*c = linkCheck{witness: ev.Peer} // a refusal shows as well that the link is up
	case unanswered && !ev.Late:
		c.silence++
	}

	limit := w.setting.MaxSilence
	if c.state != linkUp || c.witness == nil || limit == 0 || c.silence < limit {
		return out
	}
	c.state, c.question = linkChecking, &kadt.Message{Type: kadt.FindNode, Key: w.paths[0].question.Key}
	return append(out, kadt.Command{Kind: kadt.Send, Peer: c.witness, Request: c.question})
}
