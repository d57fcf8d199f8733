package main

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/api"
)

// binary is the command, built once for all tests.
var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "kadenza")
	if err == nil {
		binary = filepath.Join(dir, "kadenza")
		build := exec.Command("go", "build", "-o", binary, ".")
		build.Stderr = os.Stderr
		err = build.Run()
	}
	code := 1
	if err == nil {
		code = m.Run()
	}
	err = errors.Join(err, os.RemoveAll(dir))
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(code)
}

// shell runs the binary in a folder that is its home too.
type shell struct {
	t   testing.TB
	dir string
	env []string
	// input is standard input, and under holds the words before the binary, such as nohup.
	input string
	under []string
	// binary, if set, is another than today's.
	binary string
}

func newShell(t *testing.T) *shell { return &shell{t: t, dir: t.TempDir()} }

func (s *shell) command(args ...string) *exec.Cmd {
	line := slices.Concat(s.under, []string{cmp.Or(s.binary, binary)}, args)
	cmd := exec.Command(line[0], line[1:]...)
	if s.input != "" {
		cmd.Stdin = strings.NewReader(s.input)
	}
	cmd.Dir, cmd.Env = s.dir, append(append(os.Environ(), "HOME="+s.dir), s.env...)
	return cmd
}

func (s shell) withInput(input string) *shell {
	s.input = input
	return &s
}

func (s shell) runUnder(words ...string) *shell {
	s.under = words
	return &s
}

// needs skips the test if a program is not installed. .ci/run installs them all.
func needs(t testing.TB, programs ...string) {
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip(err)
		}
	}
}

// run demands an exit code, and returns standard output and standard error.
func (s *shell) run(code int, args ...string) (stdout, stderr string) {
	s.t.Helper()
	var out, errs bytes.Buffer
	cmd := s.command(args...)
	cmd.Stdout, cmd.Stderr = &out, &errs
	_ = cmd.Run() // the exit code says it
	require.Equal(s.t, code, cmd.ProcessState.ExitCode(), "%v\n%s%s", args, &out, &errs)
	return out.String(), errs.String()
}

func (s *shell) fails(code int, want string, args ...string) {
	s.t.Helper()
	_, stderr := s.run(code, args...)
	require.Contains(s.t, stderr, want)
}

func decode[T any](s *shell, args ...string) (result T) {
	s.t.Helper()
	stdout, _ := s.run(0, append(args, "--json")...)
	require.NoError(s.t, json.Unmarshal([]byte(stdout), &result))
	return result
}

func (s *shell) write(name, text string) {
	require.NoError(s.t, os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600))
}

func (s *shell) read(name string) string {
	text, err := os.ReadFile(filepath.Join(s.dir, name))
	require.NoError(s.t, err)
	return string(text)
}

// server is a running `kadenza serve`.
type server struct {
	*shell
	cmd           *exec.Cmd
	addr, id, url string
	// logFile has its standard error.
	logFile string
}

func (n *server) log() string { return n.read(n.logFile) }

var onLoopback = []string{"--listen", "/ip4/127.0.0.1/tcp/0", "--listen", "/ip4/127.0.0.1/udp/0/quic-v1", "--http", "127.0.0.1:0"}

func (s *shell) serve(data string, args ...string) *server {
	return s.serveOnly(data, slices.Concat(onLoopback, args)...)
}

// serveOnly is serve without its addresses, of which args must have some.
func (s *shell) serveOnly(data string, args ...string) *server {
	cmd := s.command(append([]string{"serve", "--data", data}, args...)...)
	log, err := os.CreateTemp(s.dir, "log")
	require.NoError(s.t, err)
	defer func() { _ = log.Close() }()
	cmd.Stderr = log
	stdout, err := cmd.StdoutPipe()
	require.NoError(s.t, err)
	require.NoError(s.t, cmd.Start())
	s.t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	line, err := bufio.NewReader(stdout).ReadString('\n')
	addr, logFile := strings.TrimSpace(line), filepath.Base(log.Name())
	require.NoError(s.t, err, s.read(logFile))
	return &server{s, cmd, addr, addr[strings.LastIndex(addr, "/")+1:], "http://" + s.read(data+"/http"), logFile}
}

func (n *server) get(path string) (int, string) {
	response, err := http.Get(n.url + path)
	require.NoError(n.t, err)
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	require.NoError(n.t, err)
	return response.StatusCode, string(body)
}

func (n *server) status() (status api.Status) {
	_, body := n.get("/status")
	require.NoError(n.t, json.Unmarshal([]byte(body), &status))
	return status
}

func (n *server) await(what string, holds func(api.Status) bool) {
	n.t.Helper()
	require.Eventually(n.t, func() bool { return holds(n.status()) }, 30*time.Second, 10*time.Millisecond, what)
}

func (n *server) awaitLog(text string) {
	n.t.Helper()
	require.EventuallyWithT(n.t, func(t *assert.CollectT) { require.Contains(t, n.log(), text) }, 30*time.Second, 10*time.Millisecond)
}

func joined(s api.Status) bool { return s.Joined }

func (n *server) stop(signal syscall.Signal) error {
	require.NoError(n.t, n.cmd.Process.Signal(signal))
	return n.cmd.Wait()
}
