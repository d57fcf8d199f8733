// Package watch follows the value or the providers of one key.
//
// A watch looks up the key's closest servers and reads them all. It then has a few of them hold a read
// until their answer changes (watch.go). Where too few will, it polls. The node's own store counts as one more server.
//
// What to tell the caller is decided from the last answer of each server (value.go, providers.go). Good news needs
// one server, as in a search, so none can hide it. Whatever undoes something needs two, so none can fake it (claims.go).
//
// It is pure.
package watch
