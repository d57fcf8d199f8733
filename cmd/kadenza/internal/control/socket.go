// Package control lets commands steer a running node. They speak HTTP over a Unix socket in its
// data folder, which no other user and no web page can reach. The routes are no public interface.
package control

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/node"
)

const (
	socketFolder, socketFile = node.ControlFolder, "socket"
	// maxSocketPath is the longest path that every system takes for a socket.
	maxSocketPath = 100
)

// Listen makes the socket in a data folder, which the caller has locked. It lies in a folder of
// its own, so that it is never open to others, whatever the data folder's mode.
func Listen(data string) (net.Listener, error) {
	folder := filepath.Join(data, socketFolder)
	if err := os.Mkdir(folder, 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return nil, err
	}
	if err := os.Chmod(folder, 0o700); err != nil {
		return nil, err
	}
	_ = os.Remove(filepath.Join(folder, socketFile)) // a crash leaves one
	var listener net.Listener
	err := withShortPath(folder, func(path string) (err error) {
		listener, err = net.Listen("unix", path)
		return err
	})
	return listener, err
}

func dial(ctx context.Context, data string) (conn net.Conn, err error) {
	err = withShortPath(filepath.Join(data, socketFolder), func(path string) (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
		return err
	})
	return conn, err
}

// withShortPath calls use with the socket's path, which leads through a passing link if it is too long.
func withShortPath(folder string, use func(path string) error) error {
	if path := filepath.Join(folder, socketFile); len(path) <= maxSocketPath {
		return use(path)
	}
	folder, err := filepath.Abs(folder)
	if err != nil {
		return err
	}
	temporary, err := os.MkdirTemp("", "kadenza")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(temporary) }()
	link := filepath.Join(temporary, "c")
	if err := os.Symlink(folder, link); err != nil {
		return err
	}
	return use(filepath.Join(link, socketFile))
}
