package watch

import (
	"crypto/sha256"
	"slices"
)

// Nothing but a stamp orders two sets of addresses, or two values that their validator ranks alike. Nobody signs
// it. So of the stamps that servers claim for something, the greatest is ignored, and the next counts.

type digest [sha256.Size]byte

// claim is one server's word on what is current.
type claim struct {
	digest digest
	// stamp is zero if the server or the writer knows none.
	stamp uint64
}

// vouched returns the greatest stamp that enough witnesses have stated or exceeded, or zero. It sorts stamps.
func vouched(stamps []uint64, witnesses int) uint64 {
	if len(stamps) < witnesses {
		return 0
	}
	slices.Sort(stamps)
	return stamps[len(stamps)-witnesses]
}

// support is what some claims say for one digest.
type support struct {
	votes, stamped int
	stamp          uint64
}

func supportFor(d digest, claims []claim, witnesses int) (s support) {
	var stamps []uint64
	for _, c := range claims {
		if c.digest == d {
			s.votes++
		}
		if c.digest == d && c.stamp != 0 {
			stamps = append(stamps, c.stamp)
		}
	}
	s.stamped, s.stamp = len(stamps), vouched(stamps, witnesses)
	return s
}

// current is the claim that a watch goes by. Its zero value is none.
type current struct {
	claim
	set bool
}

// follow moves on to a later claim if there is one, and returns its index, or else -1. At first it takes the one that
// most servers make. If that has too few witnesses, its stamp counts up to unvouched.
func (cur *current) follow(claims []claim, witnesses int, unvouched uint64) (chosen int) {
	chosen = -1
	if !cur.set && len(claims) > 0 {
		chosen = commonest(claims)
		cur.claim, cur.set = claim{digest: claims[chosen].digest}, true
		if supportFor(cur.digest, claims, witnesses).votes < witnesses {
			cur.stamp = min(claims[chosen].stamp, unvouched)
		}
	}
	own := supportFor(cur.digest, claims, witnesses)
	cur.stamp = max(cur.stamp, own.stamp)
	for i, c := range claims {
		if c.digest == cur.digest {
			continue
		}
		other := supportFor(c.digest, claims, witnesses)
		later := other.stamp > cur.stamp
		if other.stamp == 0 || cur.stamp == 0 {
			// Other implementations keep whichever came last, and a write that succeeded has reached a majority.
			later = other.votes >= witnesses && 2*other.votes > len(claims) && own.stamped < witnesses
		}
		if later {
			cur.claim, own, chosen = claim{c.digest, other.stamp}, other, i
		}
	}
	return chosen
}

// contests reports whether enough servers make another claim, and only a vote of all can tell which is the later.
func (cur *current) contests(d digest, claims []claim, witnesses int) bool {
	other := supportFor(d, claims, witnesses)
	return cur.set && d != cur.digest && other.votes >= witnesses && (other.stamp == 0 || cur.stamp == 0)
}

func commonest(claims []claim) (best int) {
	most := 0
	for i, c := range claims {
		if votes := supportFor(c.digest, claims, 1).votes; votes > most {
			best, most = i, votes
		}
	}
	return best
}
