package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
	"github.com/kadenza-dht/kadenza/kadt"
	"github.com/kadenza-dht/kadenza/record"
)

// The first release wrote this folder over two runs of `kadenza serve`, so that some of it
// is in a table and some in the log. Its key is for this test alone.
func TestADataFolderOfVersionOneOpensWhole(t *testing.T) {
	const self, other = "12D3KooWCft5rqHVTH83XD35VBnP5ATCj3E8hTW34oxC8YXgyZQx", "12D3KooWN4mtZBsqqnjjoF5RvzqbMrnaSseNn1wXp25XNb9ufLYC"
	written := kadt.Time(time.Unix(1797714564, 0).UnixNano())
	content := func(name string, i int) kadt.Key {
		hash, err := multihash.Sum(fmt.Appendf(nil, "%s %d", name, i), multihash.SHA2_256, -1)
		require.NoError(t, err)
		return kadt.KeyOf(string(hash))
	}
	path := t.TempDir()
	require.NoError(t, os.CopyFS(path, os.DirFS("testdata/data-v1")))

	for range 2 { // the second time it is as this release has left it
		folder, err := node.OpenFolder(path, quiet)
		require.NoError(t, err)
		key, err := node.ReadKey(filepath.Join(path, node.IdentityFile))
		require.NoError(t, err)
		id, err := peer.IDFromPrivateKey(key)
		require.NoError(t, err)
		require.Equal(t, self, id.String())

		store, err := record.Open(t.Context(), record.Params{
			Self: id, Swarm: kadt.LAN(), Config: new(kadt.DefaultConfig()), Datastore: folder.Store,
			Damaged: func(entry string) { t.Errorf("%s is damaged", entry) },
		})
		require.NoError(t, err)
		for i := range 5 {
			item, err := store.Kept(content("own", i))
			require.NoError(t, err)
			require.Equal(t, 1, item.Holders)
		}
		for i := range 3 {
			providers, err := store.Providers(nil, written, content("other", i))
			require.NoError(t, err)
			require.Len(t, providers, 1)
			require.Equal(t, other, providers[0].ID().String())
			require.Equal(t, "/ip4/127.0.0.1/tcp/34305", providers[0].Info().Addrs[0].String())
		}
		name, err := ipns.NameFromString("k51qzi5uqu5dkcvytgozhaq22fnw8ai1ufubx2i5r87yyemufg81amohqnhg80")
		require.NoError(t, err)
		value, err := store.GetValue(written, string(name.RoutingKey()))
		require.NoError(t, err)
		require.Contains(t, string(value.Value), "/ipfs/bafkreihehqjae6kdtmsveddsl4k5vwjxv3ikqfvpk4bya2bigvcrdgytbu")
		table, err := store.Table()
		require.NoError(t, err)
		require.Len(t, table, 1)
		require.Equal(t, other, table[0].ID().String())
		require.NoError(t, folder.Close())
	}
}
