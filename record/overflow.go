package record

import (
	"math/rand/v2"
	"strconv"
	"strings"

	"github.com/ipfs/go-datastore"

	"github.com/kadenza-dht/kadenza/kadt"
)

// overflowParts is how many entries a key's older providers are spread over.
const overflowParts = 32

// overflow describes the providers of a key that are not among its freshest. A provider's
// ID says which part it is in, so an announcement finds and rewrites a few small entries
// however many providers there are.
type overflow [overflowParts]partSummary

type partSummary struct {
	count  int
	oldest kadt.Time
}

func partOf(id []byte) int { return int(kadt.KeyOf(string(id))[0]) % overflowParts }

func summarize(part []announcement) partSummary {
	if len(part) == 0 {
		return partSummary{}
	}
	return partSummary{count: len(part), oldest: part[len(part)-1].at}
}

func (o *overflow) count() (n int) {
	for _, part := range o {
		n += part.count
	}
	return n
}

// oldest returns the part with the oldest announcement. The overflow must not be empty.
func (o *overflow) oldest() int {
	oldest := -1
	for i, part := range o {
		if part.count > 0 && (oldest < 0 || part.oldest < o[oldest].oldest) {
			oldest = i
		}
	}
	return oldest
}

func (s *Store) partPath(key kadt.Key, part int) datastore.Key {
	return datastore.RawKey(s.pathOf(overflowFolder, key).String() + "." + strconv.Itoa(part))
}

// parsePartPath undoes partPath.
func parsePartPath(path datastore.Key) (key kadt.Key, part int, err error) {
	name, number, _ := strings.Cut(nameOf(path), ".")
	key, keyErr := keyAt(name)
	part, partErr := strconv.Atoi(number)
	if keyErr != nil || partErr != nil || part < 0 || part >= overflowParts {
		return key, 0, errCorrupt
	}
	return key, part, nil
}

// setOverflow replaces a key's overflow. The caller holds mu, or is opening the store.
// Readers may still have the old one, so that is left as it is.
func (s *Store) setOverflow(key kadt.Key, o overflow) {
	if o.count() == 0 {
		delete(s.overflows, key)
	} else {
		s.overflows[key] = &o
	}
}

func (tx *transaction) overflow(key kadt.Key) overflow {
	o, changed := tx.overflows[key]
	if stored := tx.store.overflows[key]; stored != nil && !changed {
		return *stored
	}
	return o
}

func (tx *transaction) setOverflow(key kadt.Key, o overflow) {
	if tx.overflows == nil {
		tx.overflows = map[kadt.Key]overflow{}
	}
	tx.overflows[key] = o
}

// readOverflow returns a key's older providers. With a source of randomness it begins at
// any part, and stops once it has enough.
func (s *Store) readOverflow(key kadt.Key, enough int, random *rand.PCG) (all []announcement, err error) {
	s.mu.RLock()
	o := s.overflows[key]
	s.mu.RUnlock()
	if o == nil {
		return nil, nil
	}
	first := 0
	if random != nil {
		first = int(random.Uint64() % overflowParts)
	}
	for i := 0; i < overflowParts && (random == nil || len(all) < enough); i++ {
		part := (first + i) % overflowParts
		if o[part].count == 0 {
			continue
		}
		entry, err := s.get(s.partPath(key, part))
		if err != nil {
			return nil, err
		}
		all, _ = appendAnnouncements(all, entry)
	}
	return all, nil
}

func (s *Store) loadOverflow(path datastore.Key, entry []byte) error {
	key, part, err := parsePartPath(path)
	if err != nil {
		return err
	}
	all, _ := appendAnnouncements(nil, entry)
	o := (&transaction{store: s}).overflow(key)
	o[part] = summarize(all)
	s.setOverflow(key, o)
	_, err = s.loadAnnouncements(entry)
	return err
}

func (s *Store) pruneOverflow(tx *transaction, now kadt.Time, path datastore.Key, entry []byte) ([]byte, error) {
	key, part, err := parsePartPath(path)
	if err != nil {
		return nil, err
	}
	live, err := s.pruneAnnouncements(tx, now, entry)
	if tx != nil && err == nil {
		o := tx.overflow(key)
		o[part] = summarize(live)
		tx.setOverflow(key, o)
	}
	return encodeAnnouncements(live), err
}
