package api

import (
	"context"
	"errors"
	"net/http"

	"github.com/kadenza-dht/kadenza/coord"
)

// boxo answers 500 to every error of its router, and clients retry on that.
// codedWriter puts the code that fits the error in its place.
type codedWriter struct {
	http.ResponseWriter
	err error
}

type writerKey struct{}

func withStatusCodes(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		coded := &codedWriter{ResponseWriter: w}
		next.ServeHTTP(coded, r.WithContext(context.WithValue(r.Context(), writerKey{}, coded)))
	})
}

// noted tells the request's writer of an error, and returns it.
func noted(ctx context.Context, err error) error {
	if w, ok := ctx.Value(writerKey{}).(*codedWriter); ok {
		w.err = err
	}
	return err
}

func (w *codedWriter) WriteHeader(code int) {
	if code >= http.StatusInternalServerError {
		w.Header().Set("Cache-Control", "no-store")
	}
	switch {
	case code != http.StatusInternalServerError:
	case errors.Is(w.err, coord.ErrInvalid):
		code = http.StatusBadRequest
	case errors.Is(w.err, coord.ErrStale):
		code = http.StatusConflict
	case errors.Is(w.err, coord.ErrNotStored):
		code = http.StatusBadGateway
	case errors.Is(w.err, coord.ErrNoPeers), errors.Is(w.err, coord.ErrBusy), errors.Is(w.err, coord.ErrLimited):
		code = http.StatusServiceUnavailable
	case errors.Is(w.err, coord.ErrTimeout), errors.Is(w.err, context.DeadlineExceeded):
		code = http.StatusGatewayTimeout
	}
	w.ResponseWriter.WriteHeader(code)
}

// Flush lets results stream.
func (w *codedWriter) Flush() { _ = http.NewResponseController(w.ResponseWriter).Flush() }
