package record_test

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/failstore"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/kadenza-dht/kadenza/kadt"
)

// neighbours returns keys of one shard, so that each edit moves the others' places.
func neighbours(n int) (keys []string) {
	for i := 0; len(keys) < n; i++ {
		if key := fmt.Sprint(i); kadt.KeyOf(key).Head()>>48 == 7 {
			keys = append(keys, key)
		}
	}
	return keys
}

func item(key string) []kadt.Item { return []kadt.Item{{Target: kadt.NewTarget(key)}} }

func (s *store) keptKeys() (keys []string) {
	page, err := s.LoadPage(&kadt.Page{To: math.MaxUint64, Before: kadt.Never, Limit: math.MaxInt})
	require.NoError(s.t, err)
	for _, item := range page.Items {
		keys = append(keys, item.Target.Preimage)
	}
	return keys
}

func TestAReplacementKeepsWhatCameInItsStreamOrWasKeptMeanwhile(t *testing.T) {
	keys := rapid.SampledFrom(neighbours(8))
	rapid.Check(t, func(rt *rapid.T) {
		s, want := open(t, nil), map[string]bool{}
		for _, key := range rapid.SliceOf(keys).Draw(rt, "before") {
			_, err := s.Keep(ctx, item(key))
			require.NoError(rt, err)
		}
		r, err := s.Replace()
		require.NoError(rt, err)
		for _, step := range rapid.SliceOf(rapid.SampledFrom([]string{"stream", "keep", "drop", "save"})).Draw(rt, "steps") {
			switch key := keys.Draw(rt, "key"); step {
			case "stream":
				_, err = r.Keep(ctx, item(key))
				want[key] = true
			case "keep":
				_, err = s.Keep(ctx, item(key))
				want[key] = true
			case "drop":
				err = s.Drop(ctx, item(key))
				delete(want, key)
			case "save":
				err = s.SavePage(ctx, &kadt.Page{Items: item(key)})
			}
			require.NoError(rt, err)
		}
		_, err = r.DropOthers(ctx)
		require.NoError(rt, err)
		require.ElementsMatch(rt, slices.Collect(maps.Keys(want)), s.keptKeys())
	})
}

func TestAReplacementDropsNothingAfterAFailedWrite(t *testing.T) {
	var failure error
	keys := neighbours(3)
	s := open(t, failstore.NewFailstore(datastore.NewMapDatastore(), func(op string) error {
		return map[string]error{"put": failure}[op]
	}))
	for _, key := range keys[:2] {
		_, err := s.Keep(ctx, item(key))
		require.NoError(t, err)
	}
	r, err := s.Replace()
	require.NoError(t, err)
	failure = errors.New("the disk is full")
	_, err = s.Keep(ctx, item(keys[2]))
	require.ErrorIs(t, err, failure)
	failure = nil
	_, err = r.DropOthers(ctx)
	require.ErrorContains(t, err, "none was dropped")
	require.ElementsMatch(t, keys[:2], s.keptKeys())
}
