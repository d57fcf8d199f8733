package flat

import (
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestItIsAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var m Map[int]
		model, keys := map[uint64]*int{}, rapid.SliceOfN(rapid.Uint64(), 1, 40).Draw(t, "keys")
		for range 300 {
			if key := rapid.SampledFrom(keys).Draw(t, "key"); rapid.Bool().Draw(t, "put") {
				model[key] = new(int)
				m.Put(key, model[key])
			} else {
				delete(model, key)
				m.Delete(key)
			}
			require.Len(t, model, m.Len())
			for _, key := range keys {
				require.Same(t, model[key], m.Get(key))
			}
		}
	})
}
