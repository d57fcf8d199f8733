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
	// witness is the peer that answered last.
	witness *kadt.Peer
	// checks counts the questions to witnesses, and is the tag index of the last.
	checks int
}

type linkState uint8

const (
	linkUp       linkState = iota
	linkChecking           // the witness has been asked
	linkDoubtful           // the witness is overdue
	linkDown               // the witness has failed
)

func (c *linkCheck) outstanding() bool { return c.state == linkChecking || c.state == linkDoubtful }

func (c *linkCheck) tag() kadt.Tag { return kadt.Tag{Purpose: forLinkCheck, Index: c.checks} }

func (c *linkCheck) provenBy(p *kadt.Peer) { c.state, c.silence, c.witness = linkUp, 0, p }

// checkLink sees each event before the lookups do.
func (w *walk) checkLink(ev *kadt.Event, out []kadt.Command) []kadt.Command {
	c := &w.link
	noReply := (ev.Kind == kadt.Overdue && !ev.KnownDead()) || ev.Kind == kadt.Failed
	unanswered := noReply && (ev.Cause == kadt.Unreachable || ev.Cause == kadt.TimedOut)
	aboutWitness := c.outstanding() && ev.Tag() == c.tag()
	switch {
	case ev.Request == nil:
	case ev.Kind == kadt.Replied:
		if c.state == linkDoubtful || c.state == linkDown {
			for i := range w.paths {
				w.paths[i].lookup.askAgain()
			}
		}
		c.provenBy(ev.Peer)
	case aboutWitness && ev.Kind == kadt.Overdue:
		c.state = linkDoubtful
	case aboutWitness && (unanswered || ev.Cause.IsLocal()):
		c.state = linkDown
	case aboutWitness:
		c.provenBy(ev.Peer) // a refusal shows as well that the link is up
	case unanswered && !ev.Late:
		c.silence++
	}

	limit := w.setting.MaxSilence
	if c.state != linkUp || c.witness == nil || limit == 0 || c.silence < limit {
		return out
	}
	c.state = linkChecking
	c.checks++
	question := &kadt.Message{Type: kadt.FindNode, Key: w.paths[0].lookup.question.Key, Tag: c.tag()}
	return append(out, kadt.NewSend(c.witness, question))
}
