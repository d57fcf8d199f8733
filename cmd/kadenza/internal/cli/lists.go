package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"strings"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/input"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/keylist"
	"github.com/kadenza-dht/kadenza/coord"
)

// progressStep is how many keys of a long list go by between two reports.
const progressStep = 100_000

// readLists adds CIDs, files, and "-" for standard input to a list.
func readLists(ctx context.Context, list *keylist.List, sources ...string) error {
	for _, source := range sources {
		if err := interruptibly(ctx, func() error { return readList(list, source) }); err != nil {
			return err
		}
	}
	return nil
}

// interruptibly reads the user's input. A pipe may never end, and not every read can be interrupted.
func interruptibly(ctx context.Context, read func() error) error {
	done := make(chan error, 1)
	go func() { done <- read() }()
	select {
	case err := <-done:
		if err != nil {
			return usageError{err}
		}
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func readList(list *keylist.List, source string) error {
	if source == "-" {
		return list.Read("standard input", os.Stdin)
	}
	if content, named, err := service(source); named {
		return cmp.Or(err, list.Add(content.String()))
	}
	// `ipfs get` saves content under its CID, and that file is no list.
	if _, err := cid.Decode(strings.TrimPrefix(source, "/ipfs/")); err == nil {
		return list.Add(source)
	}
	file, err := os.Open(source)
	if err == nil {
		defer func() { _ = file.Close() }()
		return list.Read(source, file)
	}
	if errors.Is(err, os.ErrPermission) {
		return err
	}
	if err := list.Add(source); err != nil {
		return fmt.Errorf("%w; nor is there a file of that name", err)
	}
	return nil
}

// service reads service:NAME, which stands for the content under which libp2p's discovery advertises NAME.
func service(text string) (content cid.Cid, named bool, err error) {
	name, named := strings.CutPrefix(text, "service:")
	if named && name == "" {
		err = errors.New("service: needs a name, as in service:api")
	}
	return coord.ServiceCID(name), named, err
}

// isPipe reports whether a source can be read only once, and may take its time.
func isPipe(source string) bool {
	info, err := os.Stat(source)
	return source == "-" || (err == nil && !info.Mode().IsRegular() && !info.IsDir())
}

// orStandardInput gives "-" for no sources at all, unless that would wait on a terminal.
func orStandardInput(sources []string) (_ []string, ok bool) {
	if len(sources) > 0 {
		return sources, true
	}
	return []string{"-"}, !isTerminal(os.Stdin)
}

// withProgress yields a list's keys, and reports how many have gone.
func withProgress(list *keylist.List, report func(done, all int)) iter.Seq2[multihash.Multihash, error] {
	return func(yield func(multihash.Multihash, error) bool) {
		done, all := 0, list.Len()
		for key, err := range list.Keys() {
			if !yield(key, err) {
				return
			}
			done++
			if done%progressStep == 0 {
				report(done, all)
			}
		}
	}
}

// shellWord quotes text for a command line that the user is to type.
func shellWord(text string) string {
	unsafe := func(r rune) bool {
		return !strings.ContainsRune("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-+=.,:/@%", r)
	}
	if text != "" && !strings.ContainsFunc(text, unsafe) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// oneCID reads an argument as it would a line of a list.
func (a *app) oneCID(text string) (cid.Cid, error) {
	if content, named, err := service(text); named {
		return content, err
	}
	var list keylist.List
	listErr := list.Add(text)
	for _, note := range list.Notes() {
		a.notef("%s", input.Printable(note, false))
	}
	if list.Len() > 1 {
		return cid.Undef, fmt.Errorf("%.80q has %d CIDs: want one", text, list.Len())
	}
	content, err := input.CID(text)
	if err == nil || listErr != nil {
		return content, err
	}
	for hash, err := range list.Keys() {
		return cid.NewCidV1(cid.Raw, hash), err
	}
	return content, err
}
