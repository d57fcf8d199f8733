package coord

import (
	"fmt"
	"time"

	p2prouting "github.com/libp2p/go-libp2p/core/routing"
)

type lifetimeKey struct{}

// Lifetime has servers keep the value of one PutValue for d, in place of their Config.ValueLifetime if that is longer.
// It must be a second or more, and is rounded up to whole seconds.
//
// Nobody can shorten the life of a value that a server has already, not even its writer. So the same value again only
// lengthens it. go-libp2p-kad-dht and js-libp2p keep a value for their full lifetime.
func Lifetime(d time.Duration) p2prouting.Option {
	return func(options *p2prouting.Options) error {
		lifetime, err := wholeSeconds("coord.Lifetime", d)
		setOption(options, lifetimeKey{}, lifetime)
		return err
	}
}

func lifetimeOf(options *p2prouting.Options) time.Duration {
	lifetime, _ := options.Other[lifetimeKey{}].(time.Duration)
	return lifetime
}

// WithAnnouncementLifetime has servers keep this node's provider records for d, in place of their
// Config.ProviderLifetime if that is longer. A node that dies is then no longer found after d. All kept keys are
// republished three times in d. It must be a second or more, and is rounded up to whole seconds.
func WithAnnouncementLifetime(d time.Duration) Option {
	return func(s *settings) (err error) {
		s.config.AnnouncementLifetime, err = wholeSeconds("WithAnnouncementLifetime", d)
		return err
	}
}

func wholeSeconds(name string, d time.Duration) (time.Duration, error) {
	const year = 365 * 24 * time.Hour // no server keeps a record for longer
	if d < time.Second {
		return 0, fmt.Errorf("%s is %v: want a second or more", name, d)
	}
	return (min(d, year) + time.Second - 1).Truncate(time.Second), nil
}
