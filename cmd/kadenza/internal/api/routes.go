package api

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
)

const routingRoot = "/routing/v1"

// methodsOf returns the methods that the Delegated Routing API has for a path, or nil for a
// path that it does not know.
func methodsOf(path string) []string {
	path = strings.TrimPrefix(path, routingRoot)
	route, argument := path, ""
	if i := strings.LastIndex(path, "/"); i > 0 {
		route, argument = path[:i], path[i+1:]
	}
	switch {
	case route == "/providers" && argument == "":
		return []string{} // its PUT is not for a DHT
	case argument == "":
		return nil
	case route == "/providers", route == "/peers", route == "/dht/closest/peers":
		return []string{http.MethodGet}
	case route == "/ipns":
		return []string{http.MethodGet, http.MethodPut}
	default:
		return nil
	}
}

// bySpecification adds what the API's specification asks for, and boxo leaves to its user: pages
// of any origin may call it, an unknown path is a 400, and an unsupported method a 501.
func bySpecification(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		w.Header().Set("Access-Control-Allow-Methods", "GET, PUT, OPTIONS")
		w.Header().Set("Access-Control-Allow-Headers", "Accept, Content-Type, If-None-Match")
		switch methods := methodsOf(r.URL.Path); {
		case r.Method == http.MethodOptions:
			w.Header().Set("Access-Control-Max-Age", "86400")
			w.WriteHeader(http.StatusNoContent)
		case methods == nil:
			http.Error(w, fmt.Sprintf("%.80q is no path of the Delegated Routing API", r.URL.Path), http.StatusBadRequest)
		case len(methods) == 0:
			http.Error(w, errNoProvide.Error(), http.StatusNotImplemented)
		case !slices.Contains(methods, r.Method):
			http.Error(w, "this path takes "+strings.Join(methods, " and "), http.StatusNotImplemented)
		default:
			next.ServeHTTP(w, r)
		}
	})
}
