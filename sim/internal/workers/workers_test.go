package workers

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEachJobRunsOnceAndAPanicReachesTheCaller(t *testing.T) {
	p := New(3)
	defer p.Close()
	for jobs := range 300 {
		runs := make([]int, jobs)
		p.Run(jobs, func(_, job int) { runs[job]++ })
		require.Equal(t, slices.Repeat([]int{1}, jobs), runs)
	}
	require.PanicsWithValue(t, "broken", func() { p.Run(100, func(int, int) { panic("broken") }) })
}
