package world

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// Tally counts what has happened in some worlds.
type Tally struct {
	Worlds int
	// Longest is the virtual time of the longest, and Largest the nodes of the largest.
	Longest time.Duration
	Largest int
	// Struck counts the times that a fault or an attack has struck some node, and Called the calls.
	Struck, Called map[string]int
	// Tested counts the times that a promise had something to be true of.
	Tested  map[Promise]int
	Excused map[Excuse]int
}

// NewTally returns that of no world.
func NewTally() *Tally {
	return &Tally{Struck: map[string]int{}, Called: map[string]int{}, Tested: map[Promise]int{}, Excused: map[Excuse]int{}}
}

// Add takes another's counts.
func (t *Tally) Add(other *Tally) {
	t.Worlds, t.Longest, t.Largest = t.Worlds+other.Worlds, max(t.Longest, other.Longest), max(t.Largest, other.Largest)
	addCounts(t.Struck, other.Struck)
	addCounts(t.Called, other.Called)
	addCounts(t.Tested, other.Tested)
	addCounts(t.Excused, other.Excused)
}

func addCounts[K ~string](sum, more map[K]int) {
	for key, n := range more {
		sum[key] += n
	}
}

func (t *Tally) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%d worlds, of up to %d nodes and %v\n", t.Worlds, t.Largest, t.Longest.Round(time.Minute))
	listCounts(&text, "Trouble", slices.Sorted(maps.Keys(t.Struck)), t.Struck)
	listCounts(&text, "Calls", slices.Sorted(maps.Keys(t.Called)), t.Called)
	listCounts(&text, "Promises tested", Promises(), t.Tested)
	listCounts(&text, "Excuses made", Excuses(), t.Excused)
	return text.String()
}

func listCounts[K ~string](text *strings.Builder, title string, keys []K, counts map[K]int) {
	fmt.Fprintln(text, title)
	for _, key := range keys {
		fmt.Fprintf(text, "%10d  %s\n", counts[key], key)
	}
}
