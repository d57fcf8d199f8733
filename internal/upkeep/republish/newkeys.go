package republish

import "github.com/kadenza-dht/kadenza/kadt"

// maxNewKeys bounds the keys that wait to be published one by one. Any more are
// cheaper by region.
const maxNewKeys = 16

// newKeys is the schedule for a few keys that have just been handed over. It holds
// their positions, oldest first.
type newKeys []uint64

func (n newKeys) hasRoom(count int) bool { return len(n)+count <= maxNewKeys }

func (n *newKeys) add(items []kadt.Item) {
	for _, item := range items {
		*n = append(*n, item.Target.Key.Head())
	}
}

// take returns the page that loads the oldest key, if that is still pending.
func (n *newKeys) take() kadt.Page {
	position := (*n)[0]
	*n = (*n)[1:]
	return kadt.Page{From: position, To: position}
}
