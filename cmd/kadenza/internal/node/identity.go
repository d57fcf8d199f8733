package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"sync"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/kadt"
)

// maxKeyFile is above the largest RSA key that libp2p takes.
const maxKeyFile = 16 << 10

// NewKey makes an Ed25519 identity that meets a difficulty, on all cores. That
// takes 2^difficulty tries on average.
func NewKey(ctx context.Context, difficulty int) (crypto.PrivKey, error) {
	search, stop := context.WithCancel(ctx)
	defer stop()
	found := make(chan crypto.PrivKey, runtime.GOMAXPROCS(0))
	var workers sync.WaitGroup
	for range cap(found) {
		workers.Go(func() {
			for search.Err() == nil {
				private, _, _ := crypto.GenerateEd25519Key(nil) // the system's randomness never fails
				if id, err := peer.IDFromPrivateKey(private); err == nil && (kadt.Swarm{Difficulty: difficulty}).Worked(kadt.KeyOf(string(id))) {
					found <- private
					stop()
				}
			}
		})
	}
	workers.Wait()
	if len(found) == 0 {
		return nil, ctx.Err()
	}
	return <-found, nil
}

// ReadKey reads a private key in libp2p's protobuf form.
func ReadKey(path string) (crypto.PrivKey, error) {
	data, err := ReadSmallFile(path, maxKeyFile)
	if err != nil {
		return nil, err
	}
	private, err := crypto.UnmarshalPrivateKey(data)
	if err != nil {
		return nil, fmt.Errorf("%s is not a private key as `kadenza keygen` writes it (%w): if it is damaged, %s", path, err, keyRemedy)
	}
	if !signs(private) {
		return nil, fmt.Errorf("%s is damaged, since its private and public halves do not match: %s", path, keyRemedy)
	}
	return private, nil
}

const keyRemedy = "restore it from a backup, or delete it to get a new identity"

// signs reports whether a key's signatures hold. With one that is damaged, every
// handshake fails as though the network were down.
func signs(private crypto.PrivKey) bool {
	message := []byte("kadenza")
	signature, err := private.Sign(message)
	if err != nil {
		return false
	}
	valid, err := private.GetPublic().Verify(message, signature)
	return valid && err == nil
}

// ReadSmallFile refuses a file of more than limit bytes without reading it all.
func ReadSmallFile(path string, limit int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	if len(data) > limit {
		return nil, fmt.Errorf("%s is over the limit of %d bytes", path, limit)
	}
	return data, err
}

// WriteKey saves a private key with mode 0600, whole or not at all. It never
// replaces a file.
func WriteKey(path string, private crypto.PrivKey) error {
	data, err := crypto.MarshalPrivateKey(private)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	draft, err := os.CreateTemp(filepath.Dir(path), ".key-*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(draft.Name()) }()
	_, err = draft.Write(data)
	err = errors.Join(err, draft.Sync(), draft.Close())
	if err != nil {
		return err
	}
	// Unlike a rename, a link fails if the file exists. Not every file system has links.
	if err := os.Link(draft.Name(), path); err == nil || errors.Is(err, os.ErrExist) {
		return err
	}
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("%s: %w", path, os.ErrExist)
	}
	return os.Rename(draft.Name(), path)
}

// EnsureKey reads a private key, and makes it first if the file does not exist.
func EnsureKey(ctx context.Context, path string, difficulty int) (crypto.PrivKey, error) {
	private, err := ReadKey(path)
	if !errors.Is(err, os.ErrNotExist) {
		return private, err
	}
	private, err = NewKey(ctx, difficulty)
	if err != nil {
		return nil, err
	}
	return private, WriteKey(path, private)
}
