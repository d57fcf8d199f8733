package record_test

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ipfs/boxo/ipns"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/kadtest"
	"github.com/kadenza-dht/kadenza/record"
)

// The records are those of ipfs/gateway-conformance, which the repository does not
// carry. verdicts.tsv has a header, and then each file's name, verdict and value.
func TestPublicIPNSVectors(t *testing.T) {
	folder := cmp.Or(os.Getenv("KADENZA_IPNS_VECTORS"), filepath.Join("..", "..", "shared", "vectors", "ipns"))
	verdicts, err := os.ReadFile(filepath.Join(folder, "verdicts.tsv"))
	if errors.Is(err, os.ErrNotExist) {
		t.Skip("set KADENZA_IPNS_VECTORS to the folder of vectors")
	}
	require.NoError(t, err)
	rows := strings.Split(strings.TrimSpace(string(verdicts)), "\n")[1:]
	require.NotEmpty(t, rows)

	p := params(nil)
	p.Validators = record.DefaultValidators(nil)
	s, err := record.Open(ctx, p)
	require.NoError(t, err)
	for _, row := range rows {
		cells := strings.Split(row, "\t")
		data, err := os.ReadFile(filepath.Join(folder, cells[0]))
		require.NoError(t, err)
		name, err := ipns.NameFromString(cells[0][:strings.IndexAny(cells[0], "_.")])
		require.NoError(t, err)

		err = s.PutValue(ctx, now, kadtest.ID(1), string(name.RoutingKey()), data)
		if cells[1] != "valid" {
			require.ErrorIs(t, err, record.ErrInvalid, cells[0])
			continue
		}
		require.NoError(t, err, cells[0])
		held, err := s.GetValue(now, string(name.RoutingKey()))
		require.NoError(t, err)
		parsed, err := ipns.UnmarshalRecord(held.Value)
		require.NoError(t, err)
		value, err := parsed.Value()
		require.NoError(t, err)
		require.Equal(t, cells[2], value.String())
	}
}
