package sends

import (
	"math/bits"
	"time"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// Until a class has minSamples replies its threshold is a guess, which begins at firstThreshold.
	firstThreshold = time.Second
	minSamples     = 16
	// coldFactor is how many round trips a request takes with the handshakes of TCP and TLS.
	coldFactor = 3
	// The times of dials are forgotten after staleAfter replies without one. They may date from
	// the start, when a whole fleet was busy with handshakes.
	staleAfter = 64
	// The histogram is halved when it holds maxSamples, so old replies fade.
	maxSamples = 256
	// Bins are an eighth of an octave wide, and the last starts at two minutes.
	binsPerOctave = 8
	bins          = 15 * binsPerOctave
	// slowShareUnit is the fixed-point 1 of slowThresholds.slowShare.
	slowShareUnit = 1 << 16
)

// slowThresholds says how long a request may take before it is overdue: 1.5 times the
// 90th percentile of the recent replies of its class. A fixed time would be too long on
// a LAN and too short on a satellite link.
type slowThresholds struct {
	cfg     *kadt.Config
	classes [large]replyTimes
	// sinceCold counts the replies since the last that needed a dial.
	sinceCold int
	// slowShare is the running share of lookups' requests that became overdue.
	slowShare int
}

type replyTimes struct {
	histogram [bins]uint16
	total     int
	// recent catches a link that has just become slow, before the histogram does.
	recent [4]time.Duration
	count  int
	limit  time.Duration
}

func newSlowThresholds(cfg *kadt.Config) slowThresholds {
	return slowThresholds{cfg: cfg, slowShare: slowShareUnit / 10}
}

func (s *slowThresholds) threshold(class class) time.Duration {
	if class >= large {
		return s.cfg.RequestTimeout / 2
	}
	limit := s.classes[class].limit
	if s.classes[class].count < minSamples {
		limit = max(limit, s.guess())
	}
	return min(max(limit, s.cfg.MinPatience), s.cfg.RequestTimeout)
}

// guess is the threshold of a class that has too few replies. A server that others have dialled
// may know open connections well and have made none itself.
func (s *slowThresholds) guess() time.Duration {
	if open := &s.classes[warm]; open.count >= minSamples {
		return coldFactor * open.limit
	}
	return firstThreshold
}

// usual is the time within which nine replies of a class in ten come.
func (s *slowThresholds) usual(class class) time.Duration {
	if s.classes[class].count == 0 {
		return min(s.guess(), s.cfg.RequestTimeout) * 2 / 3
	}
	return s.classes[class].limit * 2 / 3
}

func (s *slowThresholds) sample(class class, took time.Duration) {
	s.sinceCold++
	if class == cold {
		s.sinceCold = 0
	} else if s.sinceCold == staleAfter {
		s.classes[cold] = replyTimes{}
	}
	t := &s.classes[class]
	t.recent[t.count%len(t.recent)] = took
	t.count++
	t.histogram[binOf(took)]++
	t.total++
	if t.total == maxSamples {
		t.total = 0
		for i := range t.histogram {
			t.histogram[i] /= 2
			t.total += int(t.histogram[i])
		}
	}
	bin, slower := bins-1, 0
	for ; bin > 0; bin-- {
		slower += int(t.histogram[bin])
		if 10*slower > t.total {
			break
		}
	}
	usual := max(endOf(bin), min(t.recent[0], t.recent[1], t.recent[2], t.recent[3]))
	t.limit = usual + usual/2
}

// binOf keeps the exponent of d in milliseconds, and three bits after the first.
func binOf(d time.Duration) int {
	ms := uint64(d.Milliseconds())
	shift := max(bits.Len64(ms)-4, 0)
	return min(shift*binsPerOctave+int(ms>>shift), bins-1)
}

func endOf(bin int) time.Duration {
	shift := max(bin/binsPerOctave-1, 0)
	return time.Duration(bin-shift*binsPerOctave+1) << shift * time.Millisecond
}

// count notes whether a lookup's request became overdue. Each moves the share by 1/128.
func (s *slowThresholds) count(overdue bool) {
	s.slowShare -= (s.slowShare + 127) / 128
	if overdue {
		s.slowShare += slowShareUnit / 128
	}
}

// extraQueries is how many peers beyond the k closest a lookup should ask in advance:
// half as many again as are likely to be overdue.
func (s *slowThresholds) extraQueries() int {
	k := s.cfg.BucketSize
	return min((3*k*s.slowShare+slowShareUnit)/(2*slowShareUnit), k/2)
}
