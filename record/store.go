package record

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// The errors that a [Store] wraps.
var (
	// ErrInvalid marks a key or value that the swarm does not take.
	ErrInvalid = errors.New("invalid record")
	// ErrStale marks a value that is worse than the one that is held.
	ErrStale = kadt.ErrStale
	// ErrQuota marks a record for which there is no room.
	ErrQuota = errors.New("record quota reached")
	// ErrFormat marks a datastore that this release cannot read.
	ErrFormat = errors.New("unknown datastore format")
)

// Params describes a store. The swarm and the configuration must be valid.
type Params struct {
	// Self is exempt from the quotas.
	Self peer.ID
	// Addresses, if set, returns ourselves as a provider of the keys that are kept.
	Addresses func() *kadt.Peer
	Swarm     kadt.Swarm
	Config    *kadt.Config
	// Datastore is in memory if nil. The store does not close it.
	Datastore  datastore.Batching
	Validators Validators
	// Damaged, if set, is told of each entry that is skipped as corrupt when
	// the store is opened or collected.
	Damaged func(path string)
	// Unsynced, if set, is told when the datastore begins to hold writes that a crash
	// may lose. It must not block. The driver must then call [Store.Sync] soon, because
	// further provider records wait in memory until then, to share one write.
	Unsynced func()
	// Changed, if set, is told of each key whose value or providers have been written. It must not block.
	Changed func(kadt.Key)
}

// Store is one node's records in one swarm.
type Store struct {
	params Params
	root   string
	// life ends all access to the datastore.
	life context.Context

	writer writer

	// mu guards what follows. Only the holder of writer.turn changes it, except that Collect forgets departures.
	mu       sync.RWMutex
	total    usage
	accounts map[peer.ID]*account
	kept     keptIndex
	// values has the key of each value that is held, by its head.
	values     map[uint64]kadt.Key
	provided   providerIndex
	departures departures
	// lastWithdrawal is the number of the newest of our own, and unfinished has those that were there at the start.
	lastWithdrawal int
	unfinished     []int
	// lastAccount is the number of the newest.
	lastAccount accountNumber
	// overflows has an entry for each key with more providers than its first entry holds.
	overflows map[kadt.Key]*overflow
	// gathered holds the entries that the datastore does not have yet, with nil for a deletion.
	gathered map[datastore.Key][]byte

	// replacement is the one that is under way, or nil.
	replacement atomic.Pointer[Replacement]

	// salt and draws, which counts them, seed the random choices among providers.
	salt  uint64
	draws atomic.Uint64
}

// usage counts records, and values in units of a KiB too.
type usage struct{ providers, values, valueUnits int }

func (u usage) plus(other usage) usage {
	return usage{u.providers + other.providers, u.values + other.values, u.valueUnits + other.valueUnits}
}

// account is what the store holds for one peer. It exists while that is
// anything at all.
type account struct {
	number accountNumber
	usage
	address
}

// Open reads through the datastore to count what it holds. Once ctx is done the
// store no longer touches it. A format from a later release is refused, and
// left as it is.
func Open(ctx context.Context, params Params) (*Store, error) {
	s := &Store{
		params: params, root: rootOf(params.Swarm), life: ctx, accounts: map[peer.ID]*account{},
		values: map[uint64]kadt.Key{}, provided: providerIndex{}, overflows: map[kadt.Key]*overflow{}, gathered: map[datastore.Key][]byte{},
	}
	s.salt = kadt.KeyOf(string(params.Self)).Head()
	s.writer.turn = make(chan struct{}, 1)
	s.writer.gathers = params.Unsynced != nil && params.Datastore != nil
	if params.Datastore == nil {
		s.params.Datastore = dssync.MutexWrap(datastore.NewMapDatastore())
	}
	if err := s.checkVersion(); err != nil {
		return nil, err
	}
	// Addresses come last: they are kept only for peers that have records.
	for _, part := range []struct {
		folder string
		load   func(datastore.Key, []byte) error
	}{
		{keptFolder, s.loadKept}, {valueFolder, s.loadValue}, {providersFolder, s.loadProviders},
		{overflowFolder, s.loadOverflow}, {addressFolder, s.loadAddress}, {withdrawalFolder, s.loadWithdrawal},
	} {
		if err := s.scan(part.folder, part.load); err != nil {
			return nil, fmt.Errorf("reading the datastore: %w", err)
		}
	}
	return s, nil
}

func (s *Store) checkVersion() error {
	stored, err := s.get(s.path(versionEntry))
	switch {
	case err != nil:
		return fmt.Errorf("reading the datastore: %w", err)
	case stored == nil || slices.Contains([]string{"1", "2", "3"}, string(stored)):
		// Every entry of an earlier version is one of the present version as well.
		s.writer.unversioned = true
	case len(stored) == 0 || len(bytes.Trim(stored, "0123456789")) > 0:
		return fmt.Errorf("%w: the entry %s should hold a version, and is damaged: restore it, or use another datastore",
			ErrFormat, s.path(versionEntry))
	case string(stored) != strconv.Itoa(formatVersion):
		return fmt.Errorf("%w: it has version %.20q and this release reads up to version %d; use a later release, or another datastore",
			ErrFormat, stored, formatVersion)
	}
	return nil
}

// Counts returns how many values and provider records are held, those that have
// expired since the last [Store.Collect] included.
func (s *Store) Counts() (values, providers int) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.total.values, s.total.providers
}

// get returns nil for an entry that does not exist.
func (s *Store) get(path datastore.Key) ([]byte, error) {
	if err := s.life.Err(); err != nil {
		return nil, err
	}
	s.mu.RLock()
	entry, waiting := s.gathered[path]
	s.mu.RUnlock()
	if waiting {
		return entry, nil
	}
	entry, err := s.params.Datastore.Get(s.life, path)
	if errors.Is(err, datastore.ErrNotFound) {
		return nil, nil
	}
	return entry, err
}

// scan visits every entry of a folder. One that visit finds corrupt is
// reported and skipped.
func (s *Store) scan(folder string, visit func(datastore.Key, []byte) error) (err error) {
	if err := s.life.Err(); err != nil {
		return err
	}
	results, err := s.params.Datastore.Query(s.life, query.Query{Prefix: s.root + strings.TrimSuffix(folder, "/")})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, results.Close()) }()
	for result, ok := results.NextSync(); ok; result, ok = results.NextSync() {
		if err := errors.Join(result.Error, s.life.Err()); err != nil {
			return err
		}
		if err := visit(datastore.RawKey(result.Key), result.Value); errors.Is(err, errCorrupt) {
			s.damaged(result.Key)
		} else if err != nil {
			return err
		}
	}
	return s.life.Err()
}

func (s *Store) damaged(path string) {
	if s.params.Damaged != nil {
		s.params.Damaged(path)
	}
}

// book adds to a peer's account. The caller holds mu, or is opening the store.
func (s *Store) book(id peer.ID, change usage) {
	a := s.accounts[id]
	if a == nil {
		s.lastAccount++
		a = &account{number: s.lastAccount}
		s.accounts[id] = a
	}
	a.usage, s.total = a.plus(change), s.total.plus(change)
	if a.providers <= 0 && a.values <= 0 {
		delete(s.accounts, id)
	}
}
