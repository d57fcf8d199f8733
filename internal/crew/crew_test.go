package crew

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEachJobRunsOnceAndAPanicReachesTheCaller(t *testing.T) {
	c := New(3)
	defer c.Close()
	for jobs := range 300 {
		runs := make([]int, jobs)
		c.Run(jobs, func(_, job int) { runs[job]++ })
		require.Equal(t, slices.Repeat([]int{1}, jobs), runs)
	}
	require.PanicsWithValue(t, "broken", func() { c.Run(100, func(int, int) { panic("broken") }) })
}
