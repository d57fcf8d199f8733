package record

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/kadt"
)

func TestAHundredThousandProvidersAreForgottenWithTheirRecords(t *testing.T) {
	s, err := Open(t.Context(), Params{Swarm: kadt.Private("/test"), Config: new(kadt.DefaultConfig())})
	require.NoError(t, err)
	addrs := kadtest.Peer(1).Addrs()
	for i := range 100_000 {
		require.NoError(t, s.AddProvider(t.Context(), kadtest.Epoch, fmt.Sprint(i), kadt.NewPeer(kadtest.ID(i), addrs...)))
	}
	require.Len(t, s.accounts, 100_000)
	require.NoError(t, s.Collect(t.Context(), kadtest.Epoch.Add(48*time.Hour)))
	require.Empty(t, s.accounts)
	require.Zero(t, s.total)
}
