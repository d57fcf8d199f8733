package coord

import (
	"fmt"
	"reflect"
	"time"

	p2prouting "github.com/libp2p/go-libp2p/core/routing"
)

type quorumKey struct{}

// Quorum makes one read wait for n valid copies in place of Config.Quorum. Zero
// waits for all who can answer. go-libp2p-kad-dht's option of this name does the same.
func Quorum(n int) p2prouting.Option {
	return func(options *p2prouting.Options) error {
		if n < 0 {
			return fmt.Errorf("coord.Quorum is %d: want 0 or more", n)
		}
		setOption(options, quorumKey{}, n)
		return nil
	}
}

func setOption[K quorumKey | lifetimeKey | wholeKey, V int | time.Duration](options *p2prouting.Options, key K, value V) {
	if options.Other == nil {
		options.Other = map[any]any{}
	}
	options.Other[key] = value
}

// quorumOf returns a read's quorum. Our own option outranks go-libp2p-kad-dht's, whose key is of
// an internal type and so is known by its name.
func (c *Coordinator) quorumOf(options *p2prouting.Options) int {
	if n, ok := options.Other[quorumKey{}].(int); ok {
		return n
	}
	for key, value := range options.Other {
		n, isInt := value.(int)
		t := reflect.TypeOf(key)
		if isInt && t != nil && t.Name() == "QuorumOptionKey" && t.PkgPath() == "github.com/libp2p/go-libp2p-kad-dht/internal/config" {
			return max(n, 0)
		}
	}
	return c.config.Quorum
}
