package replica

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/kadt"
)

func TestAMarkIsAmbiguousIfMoreServersHaveItThanHolders(t *testing.T) {
	item := &kadt.Item{Marks: EncodeMarks([]Mark{1, 2, 2})}
	require.Empty(t, Ambiguous(item, []Mark{2, 1, 2, 3}))
	require.Equal(t, []Mark{1, 2}, Ambiguous(item, []Mark{2, 1, 2, 1, 2}))
}
