//go:build unix

package node

import "syscall"

// openFiles is how many the process may have.
func openFiles() int {
	limit := syscall.Rlimit{Cur: 1024}
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // or else the usual one
	return int(min(limit.Cur, 1<<20))
}
