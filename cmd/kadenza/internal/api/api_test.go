package api

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestRequestsHaveSizeTimeAndConcurrencyLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		handler := limited(DefaultLookups, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
		code := func(path, body string) int {
			w := httptest.NewRecorder()
			handler.ServeHTTP(w, httptest.NewRequest(http.MethodPut, path, strings.NewReader(body)))
			return w.Code
		}
		start := time.Now()
		require.Equal(t, http.StatusRequestEntityTooLarge, code("/", strings.Repeat("x", 10<<10+1)))
		require.Equal(t, http.StatusRequestURITooLong, code("/"+strings.Repeat("x", maxPath), ""))

		var slow sync.WaitGroup
		for range DefaultLookups {
			slow.Go(func() { code("/", "") })
		}
		synctest.Wait()
		require.Equal(t, http.StatusTooManyRequests, code("/", ""))
		require.Zero(t, time.Since(start))
		slow.Wait()
		require.Equal(t, lookupTimeout, time.Since(start))
		require.Equal(t, http.StatusOK, code("/", ""))
	})
}
