package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net"
	"net/http"

	"github.com/ipfs/boxo/ipns"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"

	"github.com/kadenza-dht/kadenza/coord"
)

// The statuses that stand for the errors that a command acts on.
var statuses = map[int]error{http.StatusNotFound: routing.ErrNotFound, http.StatusServiceUnavailable: coord.ErrNoPeers}

// listed is a line of the list of keys. The last has no key.
type listed struct {
	Key   Key    `json:"key,omitzero"`
	Error string `json:"error,omitempty"`
}

// Serve answers on listener until ctx ends. status is the handler of /status.
func (n *Node) Serve(ctx context.Context, listener net.Listener, status http.Handler) error {
	mux := http.NewServeMux()
	mux.Handle("GET /status", status)
	mux.HandleFunc("GET /keys", n.listKeys)
	mux.HandleFunc("POST /checkpoint", n.holdCheckpoint)
	for _, verb := range []Verb{Provide, Unprovide, Replace} {
		handle(mux, "POST /keys/"+string(verb), func(r *http.Request) (Change, error) { return n.Apply(r.Context(), verb, readKeys(r.Body)) })
	}
	handleName(mux, "GET", func(r *http.Request, name ipns.Name) ([]byte, error) {
		return n.dht.GetValue(r.Context(), string(name.RoutingKey()), routing.Expired)
	})
	handleName(mux, "PUT", func(r *http.Request, name ipns.Name) (Kept, error) {
		record, err := io.ReadAll(io.LimitReader(r.Body, int64(ipns.MaxRecordSize)+1))
		if err != nil {
			return Kept{}, err
		}
		return n.KeepName(r.Context(), name, record)
	})
	handleName(mux, "DELETE", func(r *http.Request, name ipns.Name) (Change, error) { return n.DropName(r.Context(), name) })

	s := &http.Server{Handler: mux, BaseContext: func(net.Listener) context.Context { return ctx }}
	defer context.AfterFunc(ctx, func() { _ = s.Close() })()
	if err := s.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("the control socket: %w", err)
	}
	return nil
}

func handle[T Change | Kept | []byte](mux *http.ServeMux, pattern string, answer func(*http.Request) (T, error)) {
	mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		result, err := answer(r)
		if err == nil {
			_ = json.NewEncoder(w).Encode(result) // the command has gone
			return
		}
		code := http.StatusInternalServerError
		for status, meaning := range statuses {
			if errors.Is(err, meaning) {
				code = status
			}
		}
		http.Error(w, err.Error(), code)
	})
}

func handleName[T Change | Kept | []byte](mux *http.ServeMux, method string, answer func(*http.Request, ipns.Name) (T, error)) {
	handle(mux, method+" /names/{name}", func(r *http.Request) (none T, _ error) {
		name, err := ipns.NameFromString(r.PathValue("name"))
		if err != nil {
			return none, err
		}
		return answer(r, name)
	})
}

// holdCheckpoint names a checkpoint of the store, and keeps it until the command hangs up.
func (n *Node) holdCheckpoint(w http.ResponseWriter, r *http.Request) {
	if err := n.dht.Sync(r.Context()); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	checkpoint, release, err := n.folder.Checkpoint()
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	defer release()
	n.logger.Info("a backup is being made")
	if json.NewEncoder(w).Encode(checkpoint) == nil && http.NewResponseController(w).Flush() == nil {
		<-r.Context().Done()
	}
}

func (n *Node) listKeys(w http.ResponseWriter, r *http.Request) {
	out, last := json.NewEncoder(w), listed{}
	for key, err := range n.Keys(r.Context()) {
		if err == nil {
			err = out.Encode(listed{Key: key})
		}
		if err != nil {
			last.Error = err.Error()
			break
		}
	}
	_ = out.Encode(last) // the command has gone
}

// readKeys reads keys that each follow a byte with their length, up to a zero. So a list that is
// cut off is an error, and replaces nothing.
func readKeys(body io.Reader) iter.Seq2[multihash.Multihash, error] {
	return func(yield func(multihash.Multihash, error) bool) {
		for in := bufio.NewReader(body); ; {
			size, err := in.ReadByte()
			if err == nil && size == 0 {
				return
			}
			key := make([]byte, size)
			if err == nil {
				_, err = io.ReadFull(in, key)
			}
			if !yield(key, err) || err != nil {
				return
			}
		}
	}
}
