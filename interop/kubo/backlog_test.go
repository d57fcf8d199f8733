package kubo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/internal/test/testnet"
)

func numbered(i int) multihash.Multihash { return testnet.Content(fmt.Sprint(i)).Hash() }

// working returns a backlog whose pages fail if they have a key that is refused.
func working(t *testing.T, refused func(multihash.Multihash) bool) *backlog {
	b, err := openBacklog(t.Context(), dssync.MutexWrap(datastore.NewMapDatastore()), "once")
	require.NoError(t, err)
	go b.work(t.Context(), func(ctx context.Context) error { return ctx.Err() }, func(_ context.Context, keys []multihash.Multihash) error {
		if slices.ContainsFunc(keys, refused) {
			return errors.New("refused")
		}
		return nil
	})
	return b
}

func TestKeysThatKeepComingDoNotLengthenThePauseAfterABriefRefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		b := working(t, func(multihash.Multihash) bool { return time.Since(began) < 3*time.Second })
		for i := range 20 {
			require.NoError(t, b.add(t.Context(), []multihash.Multihash{numbered(i)}))
			time.Sleep(100 * time.Millisecond)
		}
		require.EqualValues(t, 20, b.size.Load())
		time.Sleep(8 * time.Second)
		require.Zero(t, b.size.Load())
	})
}

func TestAKeyThatNobodyTakesEndsUpAloneInTheBacklog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for bad := range 10 {
			b := working(t, func(key multihash.Multihash) bool { return bytes.Equal(key, numbered(bad)) })
			var keys []multihash.Multihash
			for i := range 100 {
				keys = append(keys, numbered(i))
			}
			require.NoError(t, b.add(t.Context(), keys))
			time.Sleep(5 * time.Minute)
			require.EqualValues(t, 1, b.size.Load())
		}
	})
}
