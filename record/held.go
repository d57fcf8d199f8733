package record

import (
	"maps"
	"slices"

	"github.com/kadenza-dht/kadenza/kadt"
)

// ReadHeld carries out a [kadt.List] or a [kadt.Fetch] command, and returns its page
// filled in. A fetch leaves out the values that have gone, expired or ceased to be valid.
func (s *Store) ReadHeld(now kadt.Time, cmd *kadt.Command) (*kadt.Page, error) {
	page := &kadt.Page{Job: cmd.Page.Job}
	if cmd.Kind == kadt.List {
		s.mu.RLock()
		page.Heads = slices.AppendSeq(make([]uint64, 0, len(s.values)), maps.Keys(s.values))
		s.mu.RUnlock()
		slices.Sort(page.Heads)
		return page, nil
	}

	size := 0
	for i, head := range cmd.Page.Heads {
		if i > 0 && size >= cmd.Page.Limit {
			break
		}
		page.Heads = cmd.Page.Heads[:i+1]
		s.mu.RLock()
		key := s.values[head]
		s.mu.RUnlock()
		r, err := s.record(now, key)
		if err != nil {
			return &kadt.Page{Job: page.Job}, err
		}
		// One without a TTL is kept alive by us, and the sweep sees to it.
		if r != nil && r.TTL > 0 && s.params.Validators.Validate(r.Key, r.Value) == nil {
			target := kadt.Target{Preimage: r.Key, Key: key}
			page.Items = append(page.Items, kadt.Item{Target: target, Value: r.Value, Published: r.Received, Stamp: r.Stamp, Extra: r.Extra})
			size += len(r.Value)
		}
	}
	return page, nil
}
