//go:build !unix

package node

func openFiles() int { return 1 << 20 }
