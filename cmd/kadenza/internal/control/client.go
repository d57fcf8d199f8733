package control

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/ipfs/boxo/ipns"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
)

// ErrNoNode says that no node listens in a data folder.
var ErrNoNode = errors.New("no node is running")

// Client steers the node of a data folder.
type Client struct{ http http.Client }

// Connect fails unless a node is running in the folder, and this user may steer it.
func Connect(ctx context.Context, data string) (*Client, error) {
	conn, err := dial(ctx, data)
	switch {
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("only the user who runs the node in %s may steer it: %w", data, os.ErrPermission)
	case err != nil:
		return nil, fmt.Errorf("%w in %s", ErrNoNode, data)
	}
	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx, data) }}
	return &Client{http.Client{Transport: transport}}, conn.Close()
}

// remoteError is the node's own text, and the error that its status stands for.
type remoteError struct {
	text string
	kind error
}

func (e remoteError) Error() string { return e.text }
func (e remoteError) Unwrap() error { return e.kind }

func (c *Client) do(ctx context.Context, method, path string, body io.Reader) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, "http://node"+path, body)
	if err != nil {
		return nil, err
	}
	response, err := c.http.Do(request)
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, ctx.Err()
	case err != nil:
		return nil, fmt.Errorf("the node has stopped answering, so run the command again: %w", errors.Unwrap(err))
	case response.StatusCode == http.StatusOK:
		return response.Body, nil
	}
	defer func() { _ = response.Body.Close() }()
	text, _ := io.ReadAll(io.LimitReader(response.Body, 1<<16))
	return nil, remoteError{strings.TrimSpace(string(text)), statuses[response.StatusCode]}
}

func ask[T api.Status | Change | Kept | []byte](ctx context.Context, c *Client, method, path string, body io.Reader) (result T, err error) {
	answer, err := c.do(ctx, method, path, body)
	if err != nil {
		return result, err
	}
	defer func() { _ = answer.Close() }()
	err = json.NewDecoder(answer).Decode(&result)
	return result, err
}

// Status describes the node.
func (c *Client) Status(ctx context.Context) (api.Status, error) {
	return ask[api.Status](ctx, c, http.MethodGet, "/status", nil)
}

// Apply is [Node.Apply]. It takes keys as fast as the node does.
func (c *Client) Apply(ctx context.Context, verb Verb, keys iter.Seq2[multihash.Multihash, error]) (Change, error) {
	body, pipe := io.Pipe()
	written := make(chan struct{})
	go func() {
		defer close(written)
		_ = pipe.CloseWithError(writeKeys(pipe, keys))
	}()
	change, err := ask[Change](ctx, c, http.MethodPost, "/keys/"+string(verb), body)
	_ = body.Close()
	<-written
	return change, err
}

func writeKeys(w io.Writer, keys iter.Seq2[multihash.Multihash, error]) error {
	out := bufio.NewWriterSize(w, 1<<16)
	for key, err := range keys {
		if err == nil {
			_, err = out.Write(append(append(out.AvailableBuffer(), byte(len(key))), key...))
		}
		if err != nil {
			return err
		}
	}
	return errors.Join(out.WriteByte(0), out.Flush())
}

// Keys is [Node.Keys].
func (c *Client) Keys(ctx context.Context) iter.Seq2[Key, error] {
	return func(yield func(Key, error) bool) {
		answer, err := c.do(ctx, http.MethodGet, "/keys", nil)
		if err != nil {
			yield(Key{}, err)
			return
		}
		defer func() { _ = answer.Close() }()
		for lines := json.NewDecoder(answer); ; {
			var line listed
			err := lines.Decode(&line)
			switch {
			case err != nil:
				yield(Key{}, fmt.Errorf("the list is incomplete: %w", err))
			case line.Error != "":
				yield(Key{}, errors.New(line.Error))
			case line.Key.Key != "" && yield(line.Key, nil):
				continue
			}
			return
		}
	}
}

// GetName returns the newest record of a name, expired or not.
func (c *Client) GetName(ctx context.Context, name ipns.Name) ([]byte, error) {
	return ask[[]byte](ctx, c, http.MethodGet, "/names/"+name.String(), nil)
}

// KeepName is [Node.KeepName].
func (c *Client) KeepName(ctx context.Context, name ipns.Name, record []byte) (Kept, error) {
	return ask[Kept](ctx, c, http.MethodPut, "/names/"+name.String(), bytes.NewReader(record))
}

// DropName is [Node.DropName].
func (c *Client) DropName(ctx context.Context, name ipns.Name) (Change, error) {
	return ask[Change](ctx, c, http.MethodDelete, "/names/"+name.String(), nil)
}

// Checkpoint is [node.Folder.Checkpoint], with all that the node has acknowledged.
func (c *Client) Checkpoint(ctx context.Context) (checkpoint node.Checkpoint, release func(), _ error) {
	answer, err := c.do(ctx, http.MethodPost, "/checkpoint", nil)
	if errors.Is(err, routing.ErrNotFound) {
		return checkpoint, nil, errors.New("the node is of an earlier release, which cannot be backed up while it runs: stop it first")
	} else if err != nil {
		return checkpoint, nil, err
	}
	if err := json.NewDecoder(answer).Decode(&checkpoint); err != nil {
		return checkpoint, nil, errors.Join(err, answer.Close())
	}
	return checkpoint, func() { _ = answer.Close() }, nil
}
