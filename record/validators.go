package record

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ipfs/boxo/ipns"
	ipnspb "github.com/ipfs/boxo/ipns/pb"
	p2precord "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multihash"
	"google.golang.org/protobuf/proto"

	"github.com/kadenza-dht/kadenza/kadt"
)

// Key sizes, in bytes.
const (
	maxProviderKey = 80
	maxValueKey    = 1024
)

// Validators maps a namespace, the "pk" of "/pk/…", to the rules of its values. The entry for "", if
// there is one, has those of all other keys.
type Validators map[string]p2precord.Validator

// DefaultValidators returns those for public keys and IPNS records. The key
// book, which may be nil, serves names whose record carries no key.
func DefaultValidators(keys peerstore.KeyBook) Validators {
	return Validators{"pk": p2precord.PublicKeyValidator{}, "ipns": ipns.Validator{KeyBook: keys}}
}

// For returns the validator of a key, or an error that lists the namespaces.
func (v Validators) For(key string) (p2precord.Validator, error) {
	if len(key) > maxValueKey {
		return nil, fmt.Errorf("%w: the key has %d bytes, over the limit of %d", ErrInvalid, len(key), maxValueKey)
	}
	if namespace, _, err := p2precord.SplitKey(key); err == nil && v[namespace] != nil {
		return v[namespace], nil
	}
	switch {
	case v[""] != nil && key == "":
		return nil, fmt.Errorf("%w: the key is empty", ErrInvalid)
	case v[""] != nil:
		return v[""], nil
	}
	return nil, fmt.Errorf("%w: key %.64q is in no known namespace: it must start with /%s/",
		ErrInvalid, key, strings.Join(slices.Sorted(maps.Keys(v)), "/ or /"))
}

// Validate checks a value against the rules of its namespace.
func (v Validators) Validate(key string, value []byte) error {
	validator, err := v.For(key)
	if err != nil {
		return err
	}
	if err := validator.Validate(key, value); err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return nil
}

// Compare carries out a [kadt.Judge] command. With expired, an IPNS record that
// is right in all but its age counts as valid.
func (v Validators) Compare(record, best *kadt.Record, expired bool) kadt.Verdict {
	verdict := v.Judge(record, best, expired)
	if verdict == kadt.Worse && !v.prefers(record.Key, best.Value, record.Value) {
		return kadt.Tied
	}
	return verdict
}

// Judge is [Validators.Compare] that calls a tie [kadt.Worse].
func (v Validators) Judge(record, best *kadt.Record, expired bool) kadt.Verdict {
	if err := v.Validate(record.Key, record.Value); err != nil && (!expired || !errors.Is(err, ipns.ErrExpiredRecord)) {
		return kadt.Invalid
	}
	if best != nil && !v.prefers(record.Key, record.Value, best.Value) {
		return kadt.Worse
	}
	return kadt.Better
}

// prefers reports whether the validator selects a over b. It is offered b
// first, because validators settle a tie for the first.
func (v Validators) prefers(key string, a, b []byte) bool {
	validator, err := v.For(key)
	if err != nil {
		return false
	}
	i, err := validator.Select(key, [][]byte{b, a})
	return err == nil && i == 1
}

// CheckProviderKey says whether the swarm takes provider records under key.
func CheckProviderKey(swarm kadt.Swarm, key string) error {
	if len(key) == 0 || len(key) > maxProviderKey {
		return fmt.Errorf("%w: a provider key has 1 to %d bytes, and this has %d", ErrInvalid, maxProviderKey, len(key))
	}
	if swarm.IsIPFS() {
		if _, err := multihash.Cast([]byte(key)); err != nil {
			return fmt.Errorf("%w: a provider key must be a multihash: %w", ErrInvalid, err)
		}
	}
	return nil
}

// saysTheSame reports whether two valid values differ only in what nobody has signed. Anybody can make the one
// from the other, so it must not serve to shorten that one's life.
func saysTheSame(key string, a, b []byte) bool {
	if !strings.HasPrefix(key, "/ipns/") {
		return strings.HasPrefix(key, "/pk/")
	}
	var first, second ipnspb.IpnsRecord
	return proto.Unmarshal(a, &first) == nil && proto.Unmarshal(b, &second) == nil && bytes.Equal(first.GetData(), second.GetData())
}
