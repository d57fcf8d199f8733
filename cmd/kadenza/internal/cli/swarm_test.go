package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/coord"
)

// This only resolves the flags, and starts no host.
func TestAminosBootstrappersAreUsedOnlyWhenItIsNamedAndNoOthersAre(t *testing.T) {
	bootstrap := func(args ...string) int {
		var f swarmFlags
		cmd := &cobra.Command{}
		f.add(cmd, "")
		require.NoError(t, cmd.ParseFlags(args))
		m, err := f.resolve(cmd.Flags().Changed("bootstrap"))
		require.NoError(t, err)
		return m.bootstrap.Len()
	}
	require.Zero(t, bootstrap())
	require.Zero(t, bootstrap("--swarm", "/my/kad/1.0.0"))
	require.Zero(t, bootstrap("--swarm", "amino", "--bootstrap", ""))
	require.Zero(t, bootstrap("--swarm", "amino", "--scope", "any"))
	require.Zero(t, bootstrap("--swarm", "/my/kad/1.0.0", "--scope", "public"))
	key := filepath.Join(t.TempDir(), "swarm.key")
	require.NoError(t, os.WriteFile(key, []byte("/key/swarm/psk/1.0.0/\n/base16/\n"+strings.Repeat("ab", 32)), 0o600))
	require.Zero(t, bootstrap("--swarm", "amino", "--swarm-key", key))
	require.Equal(t, 1, bootstrap("--swarm", "amino", "--bootstrap", "/ip4/127.0.0.1/tcp/1/p2p/12D3KooWLU2znyJMtDiHArqAGbZn8CgUGp92kxDBtefftEEaHSZS"))
	require.Equal(t, len(coord.AminoBootstrapPeers()), bootstrap("--swarm", "amino"))
}

func TestTheHTTPPortIsOnLoopbackUnlessAHostIsNamed(t *testing.T) {
	for text, want := range map[string]string{":80": "127.0.0.1:80", "80": "127.0.0.1:80", "http://localhost:80/": "localhost:80", "0.0.0.0:80": "0.0.0.0:80", "[::1]:80": "[::1]:80"} {
		got, err := hostAndPort(text)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}
