package watch

import (
	"crypto/sha256"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// value is the subject of a watch on a value. A better one by the validator is its own proof. Among
// those of the best rank, the claims of the servers decide.
type value struct {
	*neighbourhood
	key string
	// best is a value of the best rank so far, or nil.
	best *kadt.Record
	// judging is the copy whose verdict is to come. Its record is nil if there is none.
	judging valueCopy
	// told is what the caller has of that rank.
	told current
	// verdicts counts them, and begun says that the first answers have all had theirs.
	verdicts int
	begun    bool
}

// valueCopy is what a server has shown.
type valueCopy struct {
	claim
	// record is nil if that was nothing, or nothing of the best rank.
	record *kadt.Record
	judged bool
}

func (v *value) show(_ kadt.Time, s *server, reply *kadt.Message) (doubt bool) {
	r := reply.Record
	if r == nil || r.Key != v.key {
		s.copy = valueCopy{}
		return false
	}
	shown := valueCopy{claim: claim{sha256.Sum256(r.Value), r.Stamp}, record: r}
	for _, other := range v.servers {
		if other.copy.judged && other.copy.digest == shown.digest {
			shown.record, shown.judged = other.copy.record, true
		}
	}
	s.copy = shown
	var claims []claim
	for _, other := range v.servers {
		if other.copy.record != nil {
			claims = append(claims, other.copy.claim)
		}
	}
	return shown.record != nil && v.told.contests(shown.digest, claims, v.witnesses())
}

func (v *value) judged(verdict kadt.Verdict) {
	judged := v.judging
	if judged.record == nil {
		return
	}
	v.judging = valueCopy{}
	v.verdicts++
	if verdict == kadt.Better {
		v.best, v.told = judged.record, current{}
	}
	for _, s := range v.servers {
		switch c := &s.copy; {
		case c.digest == judged.digest && (verdict == kadt.Better || verdict == kadt.Tied):
			c.judged = true
		case c.digest == judged.digest, c.judged && verdict == kadt.Better:
			c.record, c.judged = nil, true
		}
	}
}

func (v *value) report(now, _ kadt.Time, out []kadt.Command) []kadt.Command {
	unjudged := slices.IndexFunc(v.servers, func(s *server) bool { return s.copy.record != nil && !s.copy.judged })
	if unjudged >= 0 && v.judging.record == nil {
		v.judging = v.servers[unjudged].copy
		out = append(out, kadt.Command{Kind: kadt.Judge, Record: v.judging.record, Best: v.best})
	}
	// A server that keeps showing new ones must not hold up the others. The first value waits for the verdicts on
	// all that were there at the start, which is one for each server.
	if v.judging.record != nil && v.verdicts < len(v.servers) && !v.begun {
		return out
	}
	v.begun = true
	var claims []claim
	var records []*kadt.Record
	for _, s := range v.servers {
		if s.copy.record != nil && s.copy.judged {
			claims, records = append(claims, s.copy.claim), append(records, s.copy.record)
		}
	}
	if i := v.told.follow(claims, v.witnesses(), uint64(now)); i >= 0 {
		out = append(out, kadt.Command{Kind: kadt.Found, Record: &kadt.Record{Key: v.key, Value: records[i].Value, Stamp: v.told.stamp}})
	}
	return out
}
