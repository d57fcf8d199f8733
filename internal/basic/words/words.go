// Package words puts numbers into sentences. It is pure.
package words

import (
	"fmt"
	"strings"
)

// Count returns "1 peer" or "2 peers". The noun is singular, and may follow adjectives.
func Count[N int | uint64](n N, noun string) string {
	switch stem, endsInY := strings.CutSuffix(noun, "ry"); {
	case n == 1:
		return "1 " + noun
	case endsInY:
		return fmt.Sprintf("%d %sries", n, stem)
	default:
		return fmt.Sprintf("%d %ss", n, noun)
	}
}

// Pick returns the words that go with one thing, or with any other number.
func Pick(n int, one, others string) string {
	if n == 1 {
		return one
	}
	return others
}
