package backoff

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
)

func TestGapsGrowToTheirBoundAndBeginAfreshAfterARest(t *testing.T) {
	policy, now := Policy{First: time.Minute, Most: 5 * time.Minute}, kadtest.Epoch
	var gate Gate
	for _, minutes := range []time.Duration{1, 2, 4, 5, 5} {
		gate.Pass(now, policy)
		require.Equal(t, minutes*time.Minute, gate.Opens().Sub(now))
		now = gate.Opens()
	}
	now = now.Add(6 * time.Minute)
	gate.Pass(now, policy)
	require.Equal(t, time.Minute, gate.Opens().Sub(now))

	require.Equal(t, 5*time.Minute, policy.Gap(1<<40), "no count overflows")
	require.Equal(t, 9*time.Second, Policy{First: time.Second, Most: time.Hour, Factor: 3}.Gap(2))
}
