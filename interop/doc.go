// Package interop tests Kadenza against other implementations. It is a module of
// its own, so that Kadenza's users do not inherit them.
package interop
