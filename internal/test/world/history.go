package world

import (
	"fmt"
	"slices"
	"time"
)

// write is one version of a value. No two have the same bytes.
type write struct {
	key, value string
	// From settled on, nothing is done that could make it count as a later write.
	began, settled time.Duration
	writer         *member
	// clock is the writer's when it began, and lastClock the furthest that it has been at a repeat.
	clock, lastClock time.Duration
	// lifetime is what its first call has asked for, and shortest and longest what any has.
	lifetime, shortest, longest time.Duration
	// writing counts its calls that have not returned.
	writing   int
	succeeded bool
	// confirmed are the servers that it named, and replaced is what those had held.
	confirmed []*member
	replaced  []*write
	// present are the closest servers that its holders could reach when it returned.
	present []*member
}

func (v *write) String() string {
	if v == nil {
		return "nothing"
	}
	return v.value
}

// history is what has been written.
type history struct {
	// writes has each key's in order of their beginnings, and keys those keys in the same way.
	writes map[string][]*write
	keys   []string
	// renewed is when each record may last have begun a new life.
	renewed map[renewal]time.Duration
	// announced has the keys of provider records, in order of their first announcements.
	announced []string
	// presences has the last that each provider has said of each key.
	presences map[renewal]*presence
}

// renewal names a value, or with a provider a provider record.
type renewal struct {
	key      string
	provider *member
}

// newWrite makes a version. One that is outdated ranks below all before it.
func (w *world) newWrite(key string, writer *member, outdated bool) *write {
	if w.writes[key] == nil {
		w.keys = append(w.keys, key)
	}
	rank := 500 + len(w.writes[key])
	if outdated {
		rank = 499 - len(w.writes[key])
	}
	v := &write{key: key, value: fmt.Sprintf("v%03d", rank), began: w.now, writer: writer, clock: w.now + writer.skew}
	w.writes[key] = append(w.writes[key], v)
	return v
}

// repeatable returns the last version under a key if it has succeeded and its writer is there, or nil.
func (w *world) repeatable(key string) *write {
	if all := w.writes[key]; len(all) > 0 && all[len(all)-1].succeeded && all[len(all)-1].writer.mayCall() {
		return all[len(all)-1]
	}
	return nil
}

// version returns the write of a value, or nil.
func (w *world) version(key, value string) *write {
	if i := slices.IndexFunc(w.writes[key], func(v *write) bool { return v.value == value }); i >= 0 {
		return w.writes[key][i]
	}
	return nil
}

// earlier reports whether one version is promised to count as earlier than another.
func (w *world) earlier(a, b *write) bool {
	switch {
	case a == nil || b == nil || a == b:
		return false
	case isRanked(a.key):
		return a.value < b.value && !w.excuse(lifeIsOver, w.mayBeOver(b))
	case !b.succeeded || b.began <= a.settled:
		return false
	}
	// A write counts as later than all that it has met, whose clocks may have been further ahead.
	ahead := slices.ContainsFunc(w.writes[a.key], func(other *write) bool {
		return other.began <= a.settled && other.lastClock+time.Millisecond > b.clock
	})
	return !w.excuse(otherPrograms, w.mixed) &&
		!w.excuse(writersClocks, ahead && !slices.Contains(b.replaced, a)) &&
		!w.excuse(lifeIsOver, w.mayBeOver(b))
}

// mayBeOver reports whether a version's life may have ended by somebody's clock, or that of a short-lived one
// which may have replaced it.
func (w *world) mayBeOver(v *write) bool {
	over := func(v *write) bool { return w.now-v.began+2*w.drift+time.Minute >= v.shortest }
	return over(v) || slices.ContainsFunc(w.writes[v.key], func(other *write) bool {
		return other.shortest < w.Config.ValueLifetime && (other.settled >= v.began || isRanked(v.key)) && over(other)
	})
}

// longestLife is that of any value under a key. Republishing gives a full one.
func (w *world) longestLife(key string) (longest time.Duration) {
	for _, v := range w.writes[key] {
		longest = max(longest, v.longest)
	}
	return longest
}

func (w *world) longestProviderLife() time.Duration {
	if w.Config.AnnouncementLifetime > 0 && w.excuse(cannotShorten, w.mixed) {
		return w.Config.ProviderLifetime
	}
	return w.providerLife()
}

// surelyOver reports whether a record's life has ended by everybody's clock.
func (w *world) surelyOver(r renewal, lifetime time.Duration) bool {
	keeps := func(m *member) bool {
		_, kept := m.keeps[r.key]
		return kept && (r.provider == nil || r.provider == m)
	}
	end := w.renewed[r] + lifetime
	if w.now <= end || w.excuse(longWrites, w.now <= end+10*w.Config.OperationTimeout) {
		return false
	}
	end += 10 * w.Config.OperationTimeout
	return !slices.ContainsFunc(w.members, keeps) && !w.excuse(lifeIsOver, w.now <= end+2*w.drift)
}
